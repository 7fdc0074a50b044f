"""The layouts in which a recurrent layer takes its sequences, their state and their time steps."""

import itertools
import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.nn.utils.rnn import PackedSequence

from torch_nemo.errors import check_floating, check_number
from torch_nemo.modes import has_values, unwrapped

Sequences = Tensor | PackedSequence
TimeSteps = float | Tensor | PackedSequence | None
#: Takes inputs ``(length, batch, features)``, a start ``(batch, size)``, and a ``dt`` that is a number or
#: ``(length, batch, 1)``. It gives the states ``(length, batch, size)``.
Runner = Callable[[Tensor, Tensor, Any], Tensor]
#: On a CPU, this many values of the state take about as long as it takes to start a run.
_PADDING_FOR_A_RUN = 2**14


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
    if isinstance(dt, PackedSequence):
        if not (torch.equal(dt.batch_sizes, u.batch_sizes) and _have_one_order(dt, u)):
            raise ValueError(
                "a packed dt must be packed as the input is, with the same lengths in the same order"
            )
        return dt.data
    if not (isinstance(dt, Tensor) and dt.dim() == 2):
        return dt
    padded = dt.T if batch_first else dt
    if len(padded) < len(u.batch_sizes) or padded.shape[1] != u.batch_sizes[0]:
        return dt
    if u.sorted_indices is not None:
        padded = padded[:, u.sorted_indices.to(dt.device)]
    return padded.flatten()[_real_rows(u.batch_sizes).to(dt.device)]


def _have_one_order(first: PackedSequence, second: PackedSequence) -> bool:
    orders = [each.sorted_indices for each in (first, second)]
    if orders[0] is orders[1]:
        return True
    usual = list(range(int(first.batch_sizes[0])))
    listed = [usual if order is None else order.tolist() for order in orders]
    return listed[0] == listed[1]


def _run_packed(run: Runner, u: PackedSequence, state: Tensor, dt: Any) -> tuple[PackedSequence, Tensor]:
    """Each stretch of time is one run, for the sequences that have not ended before it."""
    stretches = _stretches(u.batch_sizes.tolist(), state)
    rows = [sum(batch_sizes) for batch_sizes in stretches]
    current = state[0] if u.sorted_indices is None else state[0, u.sorted_indices]
    steps = dt.split(rows) if is_uneven(dt) else [dt] * len(rows)
    outputs, ended = [], []
    for batch_sizes, inputs, own_steps in zip(stretches, u.data.split(rows), steps, strict=True):
        batch = batch_sizes[0]
        ended.append(current[batch:])
        output, current = _run_stretch(run, inputs, current[:batch], own_steps, batch_sizes)
        outputs.append(output)
    last = torch.cat([current, *reversed(ended)])
    last = last if u.unsorted_indices is None else last[u.unsorted_indices]
    return with_values(u, torch.cat(outputs)), last[None]


def _stretches(batch_sizes: list[int], state: Tensor) -> list[list[int]]:
    """The batch sizes, cut where a sequence ends, unless it costs less to pad that sequence.

    A stretch is at most half padding. On a CPU, the padding must also take less time than the run it saves.
    """
    stretches: list[list[int]] = []
    spare = 0  # By how many the last stretch's real rows outnumber its padding.
    for batch, times in itertools.groupby(batch_sizes):
        sizes = list(times)
        padding = len(sizes) * (stretches[-1][0] - batch) if stretches else math.inf
        is_cheap = not state.is_cpu or padding * state.shape[-1] <= _PADDING_FOR_A_RUN
        if is_cheap and padding <= spare + sum(sizes):
            stretches[-1] += sizes
            spare += sum(sizes) - int(padding)
        else:
            stretches.append(sizes)
            spare = sum(sizes)
    return stretches


def _run_stretch(
    run: Runner, inputs: Tensor, start: Tensor, dt: Any, batch_sizes: list[int]
) -> tuple[Tensor, Tensor]:
    """The packed states, and each sequence's last one. A sequence that ends early repeats its last input."""
    shape = len(batch_sizes), len(start)
    if batch_sizes[-1] == len(start):
        states = run(inputs.unflatten(0, shape), start, dt.unflatten(0, shape) if is_uneven(dt) else dt)
        return states.flatten(0, 1), states[-1]
    real = _real_rows(torch.tensor(batch_sizes, device="cpu"))
    sources = real.new_zeros(shape)
    sources.view(-1)[real] = torch.arange(len(real), device=real.device)
    sources = sources.cummax(0).values.to(inputs.device)
    states = run(inputs[sources], start, dt[sources] if is_uneven(dt) else dt)
    packed = states.flatten(0, 1).index_select(0, real.to(inputs.device))
    return packed, packed[sources[-1]]


def _real_rows(batch_sizes: Tensor) -> Tensor:
    """Where the packed rows lie among the ``length · batch`` padded ones. It stays on the CPU."""
    sequences = torch.arange(int(batch_sizes[0]), device=batch_sizes.device)
    return (batch_sizes[:, None] > sequences).flatten().nonzero()[:, 0]


def with_values(u: PackedSequence, values: Tensor) -> PackedSequence:
    """Other values, packed as ``u`` is."""
    return PackedSequence(values, u.batch_sizes, u.sorted_indices, u.unsorted_indices)
