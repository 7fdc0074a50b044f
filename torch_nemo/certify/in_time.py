"""How a change of the input passes through layers that run in time. ``docs/theory.md`` proves the rule.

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
from torch_nemo.certify.stages import Stage
from torch_nemo.maps.dense import Dense
from torch_nemo.nn import ContractingRNN
from torch_nemo.operators.error_bounds import Offset, network_radius
from torch_nemo.solution import Record
from torch_nemo.solvers import Auto, Solver


class RunInTime(Stage):
    """A recurrent layer. Its states move by at most the ``v`` with ``v = s₊ (Mv + |B| change)``."""

    def __init__(self, rnn: ContractingRNN, convert: Map, solver: Solver | None) -> None:
        A, self._rnn, self._solver = convert(rnn.A), rnn, solver or Auto()
        self._M = Dense(A.abs() if rnn.oscillate else norms.metzler(A))
        self._B, self._eta = convert(rnn.B).abs(), convert(rnn.eta)

    def spread(self, change: Tensor) -> Tensor:
        rnn, c = self._rnn, change.flatten(0, -2).amax(0, keepdim=True) @ self._B.T
        slopes = torch.full_like(c, rnn.activation.slope_range[1])
        plan = Plan(LeakyReLU(0.0), self._solver, self._solver, margin=1 - rnn.gamma)
        v = equilibrium(Equation(self._M, c, slopes, eta=self._eta), plan, Record())[0]
        with torch.no_grad():
            error = network_radius(self._M, Offset(c), Linearised(rnn.activation, slopes), v, self._eta)
        return (v + error)[0].repeat(1 + rnn.oscillate).expand(*change.shape[:-1], -1)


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
