"""A recurrent layer's run through time, and its gradient, step by step in PyTorch operations."""

from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from torch_nemo.activations import Activation
from torch_nemo.backends.base import Backend, Scan, Trajectory
from torch_nemo.operators.steps import input_term, step


class TorchScan(Backend):
    def scan(self, scan: Scan, phi: Activation) -> Trajectory:
        states = scan.start.new_empty(len(scan.u), *scan.start.shape)
        for time, state in enumerate(each_state(scan, phi)):
            states[time] = state
        return Trajectory(states, phi(_preactivation(scan, states)).contiguous())

    def scan_gradients(
        self, scan: Scan, phi: Activation, trajectory: Trajectory, g: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Only the gradient in the states needs a loop. All else follows from it, for all steps at once."""
        n = len(scan.A)
        gain, *rotation = scan.coefficients.expand(*g.shape[:2], *scan.coefficients.shape[-2:]).unbind(-2)
        through_phi = gains_through_phi(scan, phi, trajectory)
        totals = g.new_empty(g.shape)
        carried = torch.zeros_like(g[0])
        for time in reversed(range(len(g))):
            total = torch.add(g[time], carried, out=totals[time])
            in_x, in_y = total[:, :n], total[:, n:]
            mixed = (in_x * through_phi[time]) @ scan.A
            if rotation:
                shrink, turn = (part[time] for part in rotation)
                carried = total + torch.cat(
                    [shrink * in_x + turn * in_y + mixed, shrink * in_y - turn * in_x], 1
                )
            else:
                carried = total + (mixed - gain[time] * in_x)
        in_c, in_coefficients = gradients_from_totals(scan, trajectory, totals, through_phi)
        return in_c, carried, in_coefficients


def gains_through_phi(scan: Scan, phi: Activation, trajectory: Trajectory) -> Tensor:
    """The derivative of each step in its ``c``, ``(length, batch, n)``."""
    gain = scan.coefficients[..., 0, :]
    if is_linear(phi):
        return (gain * phi.slope_range[0]).expand_as(trajectory.activations)
    return gain * phi.derivative(_preactivation(scan, trajectory.states))


def is_linear(phi: Activation) -> bool:
    return phi.slope_range[0] == phi.slope_range[1]


def gradients_from_totals(
    scan: Scan, trajectory: Trajectory, totals: Tensor, through_phi: Tensor
) -> tuple[Tensor, Tensor]:
    """The gradients in ``c`` and the coefficients, from the total gradient in each state."""
    n = len(scan.A)
    before = _states_before(scan, trajectory.states)
    x, y = before[..., :n], before[..., n:]
    in_x, in_y = totals[..., :n], totals[..., n:]
    if scan.coefficients.shape[-2] == 3:
        in_shrink = (in_x * x).addcmul_(in_y, y)
        in_turn = (in_y * x).addcmul_(in_x, y, value=-1)
        parts = torch.stack([in_x * trajectory.activations, in_shrink, in_turn], -2)
    else:
        parts = (in_x * (trajectory.activations - x)).unsqueeze(-2)
    return in_x * through_phi, parts.sum_to_size(scan.coefficients.shape)


def each_state(scan: Scan, phi: Activation) -> Iterator[Tensor]:
    """The states in turn, in plain operations that are differentiable in every way."""
    inputs = input_term(scan.u, scan.B, scan.b)
    coefficients = scan.coefficients.expand(*inputs.shape[:2], *scan.coefficients.shape[-2:])
    state = scan.start
    for c, current in zip(inputs, coefficients, strict=True):
        yield (state := step(scan.A, phi, state, c, current))


def weight_gradients(scan: Scan, states: Tensor, in_c: Tensor, needed: Sequence[bool]) -> list[Tensor | None]:
    """The gradients in ``u``, ``B``, ``b`` and ``A``, from that in ``c``."""
    n = len(scan.A)
    rows = in_c.flatten(0, 1)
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


def _states_before(scan: Scan, states: Tensor) -> Tensor:
    return torch.cat([scan.start[None], states[:-1]])


def _preactivation(scan: Scan, states: Tensor) -> Tensor:
    return input_term(scan.u, scan.B, scan.b) + _states_before(scan, states)[..., : len(scan.A)] @ scan.A.T
