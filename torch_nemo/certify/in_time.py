"""How a change of the input passes through layers that run in time. ``docs/theory.md`` proves the rules.

A change is a bound that holds at every step, so these stages have Lipschitz bounds and no boxes.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from torch_nemo import norms
from torch_nemo.activations.base import Map
from torch_nemo.activations.builtin import LeakyReLU, Linearised
from torch_nemo.autodiff.hook import equilibrium
from torch_nemo.backends import Equation, Plan
from torch_nemo.certify.balls import Ball, rounding
from torch_nemo.certify.linear_system import Signal, half_range
from torch_nemo.certify.stages import Stage
from torch_nemo.maps.dense import Dense
from torch_nemo.nn import ContractingRNN
from torch_nemo.nn.rnn import bounded_exp
from torch_nemo.operators.error_bounds import Offset, network_radius
from torch_nemo.operators.steps import oscillating_coefficients, plain_coefficients
from torch_nemo.solution import Record
from torch_nemo.solvers import Auto, Solver

#: A layer's bounds are put back into its own feedback so many times, or until they fall by less than this.
_MOST_ROUNDS = 1000
_LEAST_FALL = 1e-6


class RunInTime(Stage):
    """A recurrent layer. Its states move by at most the ``v`` with ``v = s₊ (Mv + |B| change)``."""

    def __init__(self, rnn: ContractingRNN, convert: Map, solver: Solver | None) -> None:
        self._rnn = rnn
        self._solver = solver or Auto()
        self._A = convert(rnn.A)
        self._M = Dense(self._A.abs() if rnn.oscillate else norms.metzler(self._A))
        self._B = convert(rnn.B)
        self._eta = convert(rnn.eta)
        self._log_tau = convert(rnn.log_tau)
        self._log_omega = None if rnn.log_omega is None else convert(rnn.log_omega)

    def spread(self, change: Tensor) -> Tensor:
        v = self._reach(change.flatten(0, -2).amax(0, keepdim=True) @ self._B.abs().T)
        return v.repeat(1 + self._rnn.oscillate).expand(*change.shape[:-1], -1)

    def _reach(self, c: Tensor) -> Tensor:
        """How far each unit can move under any steps, if its input term moves by up to ``c``."""
        rnn = self._rnn
        slopes = torch.full_like(c, rnn.activation.slope_range[1])
        plan = Plan(LeakyReLU(0.0), self._solver, self._solver, margin=1 - rnn.gamma)
        v = equilibrium(Equation(self._M, c, slopes, eta=self._eta), plan, Record())[0]
        with torch.no_grad():
            error = network_radius(self._M, Offset(c), Linearised(rnn.activation, slopes), v, self._eta)
        return (v + error)[0]

    def follow(self, signal: Signal) -> Signal:
        if signal.peak.dim() != 2:
            return super().follow(signal)
        rnn, system = self._rnn, signal.system
        n = rnn.hidden_size
        low, high = rnn.activation.slope_range
        c = signal.times(Ball.exact(self._B), torch.Size([1, n])).tightened()
        reach = self._reach(c.peak)

        def own_peaks(argument: Tensor) -> list[Tensor]:
            """Those of the states and of the remainders, given that of the activation's argument."""
            states = reach.fmin(high * argument * (1 + rounding(0))).repeat(1 + rnn.oscillate)
            return [states] if low == high else [states, half_range(low, high) * argument]

        # The bound for any steps is the first one. Each round can only lower it.
        peak = (self._A.abs() @ reach + c.peak[0]) * (1 + rounding(n))
        earlier = system.peaks
        state, *remainders = map(system.add_variables, own_peaks(peak))
        argument = c.weights + Ball.exact(self._A).widened(rnn.state_size) @ state
        middle = Ball.exact(torch.diag(reach.new_full((n,), (low + high) / 2)))
        keep, take = self._step(system.dt)
        after = keep @ state + take @ sum(remainders, middle @ argument)
        system.set_step(len(earlier), after)
        gains = system.gains(argument)
        for _ in range(_MOST_ROUNDS):
            before = peak
            peak = peak.fmin(gains @ system.peaks)
            system.peaks = torch.cat([earlier, *own_peaks(peak)])
            if not (peak < (1 - _LEAST_FALL) * before).any():
                break
        return Signal(system, after, own_peaks(peak)[0][None])

    def _step(self, dt: float) -> tuple[Ball, Ball]:
        """The matrices by which a step multiplies the state, and the activation's values."""
        tau = bounded_exp(self._log_tau)
        error = torch.full_like(tau, rounding(24))
        if self._log_omega is None:
            (gain,) = plain_coefficients(dt, tau, self._A.diagonal())
            take = gain.diag()
            return Ball((1 - gain).diag(), error.diag()), Ball(take, take * rounding(24))
        omega = bounded_exp(self._log_omega)
        gain, shrink, turn = oscillating_coefficients(dt, tau, omega)
        real = (1 + shrink).diag()
        imaginary = turn.diag()
        keep = torch.cat([torch.cat([real, -imaginary], 1), torch.cat([imaginary, real], 1)])
        take = torch.cat([gain.diag(), torch.zeros_like(real)])
        error = error * (1 + omega * dt)  # The rounding of an angle grows with it.
        return Ball(keep, error.diag().repeat(2, 2)), Ball(take, take * rounding(24))


class Stacked(Stage):
    """The stages of an ``RNNStack``, which see the time steps as a batch."""

    def __init__(self, stages: Sequence[Stage], adds_input: bool) -> None:
        self._stages, self._adds_input = stages, adds_input

    def spread(self, change: Tensor) -> Tensor:
        through = change.flatten(0, -2)
        for stage in self._stages:
            through = stage.spread(through)
        through = through.unflatten(0, change.shape[:-1])
        return through + change if self._adds_input else through

    def follow(self, signal: Signal) -> Signal:
        if signal.peak.dim() != 2:
            return super().follow(signal)
        through = signal
        for stage in self._stages:
            through = stage.follow(through)
        if not self._adds_input:
            return through
        if through.peak.shape == signal.peak.shape:
            return through + signal
        return signal.system.source(through.tightened().peak + signal.tightened().peak)  # They broadcast.
