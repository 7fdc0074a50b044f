"""Run a recurrent layer through time, and its gradient back, in the kernel or in PyTorch operations."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import linear

from torch_nemo.activations import Activation
from torch_nemo.backends.choice import refusal
from torch_nemo.backends.native import activation, library
from torch_nemo.operators.steps import input_term, step


class Scan(NamedTuple):
    """The tensors of one run, which has at least one step."""

    #: ``(length, batch, features)``.
    u: Tensor
    B: Tensor
    b: Tensor | None
    A: Tensor
    #: ``(batch, size)``.
    start: Tensor
    #: Those of ``operators/steps.py``, for all steps alike or with ``(length, batch)`` in front.
    coefficients: Tensor


class Trajectory(NamedTuple):
    #: ``(length, batch, size)``.
    states: Tensor
    #: ``(length, batch, n)``: the values of ``φ``, from which the kernel's gradient has its slopes.
    drive: Tensor


def each_state(scan: Scan, phi: Activation) -> Iterator[Tensor]:
    """The states in turn, in plain operations that are differentiable in every way."""
    state, inputs, coefficients = scan.start, input_term(scan.u, scan.B, scan.b), scan.coefficients
    for c, current in zip(
        inputs, coefficients.expand(*inputs.shape[:2], *coefficients.shape[-2:]), strict=True
    ):
        yield (state := step(scan.A, phi, state, c, current))


def run(scan: Scan, phi: Activation, choice: str | None) -> Trajectory:
    """The run, with no graph. ``choice`` is the user's choice of back end."""
    states = scan.start.new_empty(len(scan.u), *scan.start.shape)
    if _is_native(scan, phi, choice):
        trajectory = Trajectory(states, linear(scan.u, scan.B, scan.b).contiguous())
        _run_kernel(scan, phi, trajectory)
        return trajectory
    for time, state in enumerate(each_state(scan, phi)):
        states[time] = state
    return Trajectory(states, phi(_preactivation(scan, states)).contiguous())


def pull_back(
    scan: Scan, phi: Activation, choice: str | None, trajectory: Trajectory, g: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """The gradients in ``c``, the start and the coefficients, from the gradient ``g`` in the states."""
    if not _is_native(scan, phi, choice) or library.obstacle(g):
        return _pull_back_in_torch(scan, phi, trajectory, g)
    coefficients = scan.coefficients
    in_c, in_start = g.new_empty(trajectory.drive.shape), g.new_empty(scan.start.shape)
    parts = g.new_empty(coefficients.shape if coefficients.dim() > 2 else (g.shape[1], *coefficients.shape))
    found = {"c_gradient": in_c, "start_gradient": in_start, "coefficients_gradient": parts}
    _run_kernel(scan, phi, trajectory, states_gradient=library.readable(g)[0], **found)
    return in_c, in_start, parts.sum_to_size(coefficients.shape)


def weight_gradients(scan: Scan, states: Tensor, in_c: Tensor, needed: Sequence[bool]) -> list[Tensor | None]:
    """The gradients in ``u``, ``B``, ``b`` and ``A``, from that in ``c``."""
    rows, n = in_c.flatten(0, 1), len(scan.A)
    in_A = None
    if needed[3]:
        in_A = torch.addmm(
            in_c[0].T @ scan.start[:, :n], in_c[1:].flatten(0, 1).T, states[:-1].flatten(0, 1)[:, :n]
        )
    return [
        in_c @ scan.B if needed[0] else None,
        rows.T @ scan.u.flatten(0, 1) if needed[1] else None,
        rows.sum(0) if needed[2] else None,
        in_A,
    ]


def _is_native(scan: Scan, phi: Activation, choice: str | None) -> bool:
    if choice == "torch":
        return False
    obstacle = activation.obstacle(phi) or library.obstacle(*scan)
    if obstacle is not None and choice == "native":
        raise refusal(obstacle)
    return obstacle is None


def _run_kernel(scan: Scan, phi: Activation, trajectory: Trajectory, **gradients: Tensor) -> None:
    A, coefficients, start, states, drive = library.readable(
        scan.A, scan.coefficients, scan.start, *trajectory
    )
    (length, batch, n), oscillate = drive.shape, coefficients.shape[-2] == 3
    # The kernel trusts its sizes, and a replaced parameter or an operator's caller can give any.
    own_shape, size = (1 + 2 * oscillate, n), n << oscillate
    of_states = gradients.get("states_gradient", states)
    if not (
        (A.shape, start.shape) == ((n, n), (batch, size))
        and states.shape == of_states.shape == (length, batch, size)
        and coefficients.shape in (own_shape, (length, batch, *own_shape))
        and library.obstacle(A, states, drive, of_states) is None
    ):
        shapes = ", ".join(f"{name} {tuple(t.shape)}" for name, t in scan._asdict().items() if t is not None)
        raise ValueError(f"the tensors of this run do not fit together: {shapes}")
    library.kernel.scan(
        library.machine.settings(A),
        length=length,
        batch=batch,
        n=n,
        oscillate=oscillate,
        uneven=coefficients.dim() > 2,
        activation=activation.encode(phi),
        A=A,
        coefficients=coefficients,
        start=start,
        drive=drive,
        states=states,
        **gradients,
    )


def _states_before(scan: Scan, states: Tensor) -> Tensor:
    return torch.cat([scan.start[None], states[:-1]])


def _preactivation(scan: Scan, states: Tensor) -> Tensor:
    return input_term(scan.u, scan.B, scan.b) + _states_before(scan, states)[..., : len(scan.A)] @ scan.A.T


def _pull_back_in_torch(
    scan: Scan, phi: Activation, trajectory: Trajectory, g: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Only the gradient in the states needs a loop. All else follows from it, for all steps at once."""
    (states, drive), n = trajectory, len(scan.A)
    gain, *rotation = scan.coefficients.expand(*g.shape[:2], *scan.coefficients.shape[-2:]).unbind(-2)
    through_phi = gain * phi.derivative(_preactivation(scan, states))
    totals, carried = g.new_empty(g.shape), torch.zeros_like(g[0])
    for time in reversed(range(len(g))):
        total = torch.add(g[time], carried, out=totals[time])
        in_x, in_y = total[:, :n], total[:, n:]
        mixed = (in_x * through_phi[time]) @ scan.A
        if rotation:
            shrink, turn = (part[time] for part in rotation)
            carried = total + torch.cat([shrink * in_x + turn * in_y + mixed, shrink * in_y - turn * in_x], 1)
        else:
            carried = total + (mixed - gain[time] * in_x)
    before = _states_before(scan, states)
    x, y, in_x, in_y = before[..., :n], before[..., n:], totals[..., :n], totals[..., n:]
    parts = [in_x * drive, in_x * x + in_y * y, in_y * x - in_x * y] if rotation else [in_x * (drive - x)]
    return in_x * through_phi, carried, torch.stack(parts, -2).sum_to_size(scan.coefficients.shape)
