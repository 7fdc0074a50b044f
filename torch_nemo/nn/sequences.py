"""The layouts in which a recurrent layer takes its sequences, their state and their time steps."""

import itertools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.nn.utils.rnn import PackedSequence, pack_padded_sequence

from torch_nemo.errors import check_floating, check_number
from torch_nemo.modes import has_values, unwrapped

Sequences = Tensor | PackedSequence
TimeSteps = float | Tensor | PackedSequence | None
#: Takes inputs ``(length, batch, features)``, a start ``(batch, size)``, and a ``dt`` that is a number or
#: ``(length, batch, 1)``. It gives the states ``(length, batch, size)``.
Runner = Callable[[Tensor, Tensor, Any], Tensor]


def values_of(u: Sequences, features: int) -> Tensor:
    """The tensor that holds the inputs, once its shape has been checked."""
    values = u.data if isinstance(u, PackedSequence) else u
    check_floating("the input", values)
    if values.dim() not in ((2,) if values is not u else (2, 3)) or values.shape[-1] != features:
        raise ValueError(
            f"the input must have shape (length, batch, {features}), or (batch, length, {features}) with "
            f"batch_first, or (length, {features}) for one sequence; got {tuple(values.shape)}"
        )
    return values


def state_shape(u: Sequences, size: int, batch_first: bool) -> tuple[int, ...]:
    if isinstance(u, PackedSequence):
        return 1, int(u.batch_sizes[0]), size
    return (1, size) if u.dim() == 2 else (1, u.shape[0 if batch_first else 1], size)


def check_state(state: Any, shape: tuple[int, ...]) -> None:
    if isinstance(state, tuple):
        raise TypeError(f"state must be one tensor of shape {shape}, as nn.GRU's is; got a tuple")
    check_floating("state", state)
    if tuple(state.shape) != shape:
        order = "(1, batch, size)" if len(shape) == 3 else "(1, size)"
        raise ValueError(f"state must have shape {order} = {shape} for this input; got {tuple(state.shape)}")


def checked_dt(dt: Any, like: Tensor) -> Tensor | float:
    """A time step as a number, or as a tensor with the dtype and the device of ``like``."""
    allowed = "finite and at least 0"
    if not isinstance(dt, Tensor):
        number = (
            1.0
            if dt is None
            else check_number("dt", dt, f"a number or a tensor, {allowed}", lambda dt: dt >= 0)
        )
        return min(number, torch.finfo(like.dtype).max)
    if dt.is_complex() or dt.dtype == torch.bool:
        raise TypeError(f"dt must hold real numbers; got dtype {dt.dtype}")
    values = unwrapped(dt).detach()
    is_valid = (values >= 0) & (values < torch.inf)
    if not has_values(dt):
        torch._assert_async(is_valid.all(), f"dt must be {allowed}")
    elif not is_valid.all():
        index = tuple((~is_valid).nonzero()[0].tolist())
        raise ValueError(f"dt must be {allowed}; got {values[index].item():g}{f' at {index}' * bool(index)}")
    return dt.to(like).clamp_max(torch.finfo(like.dtype).max)


def run_in_layout(
    run: Runner, u: Sequences, state: Tensor, dt: TimeSteps, batch_first: bool
) -> tuple[Sequences, Tensor]:
    """The output and the last state, in the layout of ``u``. ``dt`` is brought to the dtype of ``state``."""
    if isinstance(u, PackedSequence):
        return _run_packed(run, u, state, _steps_for(u.data, _packed_like(dt, u, batch_first), state))

    def time_first(tensor: Tensor) -> Tensor:
        return tensor[:, None] if tensor.dim() == 2 else tensor.transpose(0, 1) if batch_first else tensor

    steps, start = _steps_for(u, dt, state), state if u.dim() == 2 else state[0]
    inputs = time_first(u)
    if inputs.shape[0] == 0:
        states, last = start.expand(0, *start.shape), start
    else:
        states = run(inputs, start, time_first(steps) if is_uneven(steps) else steps)
        last = states[-1]
    if u.dim() == 2:
        return states[:, 0], last.clone()
    return time_first(states), last[None].clone()


def is_uneven(dt: Tensor | float) -> bool:
    return isinstance(dt, Tensor) and dt.dim() > 0


def _steps_for(u: Tensor, dt: Any, like: Tensor) -> Any:
    """``dt`` as one number, or shaped like ``u`` with a single feature."""
    if isinstance(dt, PackedSequence):
        raise TypeError("dt is a PackedSequence, so the input must be one too")
    if is_uneven(dt) and dt.shape != u.shape[:-1]:
        raise ValueError(
            f"dt must be a number, or a tensor shaped like the input without its features, "
            f"{tuple(u.shape[:-1])}; got {tuple(dt.shape)}"
        )
    steps: Any = checked_dt(dt, like)
    return steps[..., None] if is_uneven(steps) else steps


def _packed_like(dt: TimeSteps, u: PackedSequence, batch_first: bool) -> Any:
    """Time steps that are packed or padded, in the order of ``u.data``."""
    order = torch.arange(int(u.batch_sizes[0])) if u.sorted_indices is None else u.sorted_indices.cpu()
    if isinstance(dt, PackedSequence):
        same_order = torch.equal(
            order, order.sort().values if dt.sorted_indices is None else dt.sorted_indices.cpu()
        )
        if not (torch.equal(dt.batch_sizes, u.batch_sizes) and same_order):
            raise ValueError(
                "a packed dt must be packed as the input is, with the same lengths in the same order"
            )
        return dt.data
    if not (isinstance(dt, Tensor) and dt.dim() == 2):
        return dt
    padded = dt.T if batch_first else dt
    if len(padded) < len(u.batch_sizes) or padded.shape[1] != len(order):
        return dt
    lengths = (u.batch_sizes[:, None] > torch.arange(len(order))).sum(0)
    return pack_padded_sequence(padded[:, order], lengths).data


def _run_packed(run: Runner, u: PackedSequence, state: Tensor, dt: Any) -> tuple[PackedSequence, Tensor]:
    """Each stretch of time in which no sequence ends is one run, so no step is spent on padding."""
    stretches = [(len(list(times)), batch) for batch, times in itertools.groupby(u.batch_sizes.tolist())]
    rows = [length * batch for length, batch in stretches]
    current = state[0] if u.sorted_indices is None else state[0, u.sorted_indices]
    steps = dt.split(rows) if is_uneven(dt) else [dt] * len(rows)
    outputs, ended = [], []
    for shape, inputs, own_steps in zip(stretches, u.data.split(rows), steps, strict=True):
        ended.append(current[shape[1] :])
        own_steps = own_steps.unflatten(0, shape) if is_uneven(dt) else dt
        states = run(inputs.unflatten(0, shape), current[: shape[1]], own_steps)
        outputs.append(states.flatten(0, 1))
        current = states[-1]
    last = torch.cat([current, *reversed(ended)])
    last = last if u.unsorted_indices is None else last[u.unsorted_indices]
    return with_values(u, torch.cat(outputs)), last[None]


def with_values(u: PackedSequence, values: Tensor) -> PackedSequence:
    """Other values, packed as ``u`` is."""
    return PackedSequence(values, u.batch_sizes, u.sorted_indices, u.unsorted_indices)
