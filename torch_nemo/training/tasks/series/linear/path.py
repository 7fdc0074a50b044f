"""The linear model as a part of the network, made of the package's own layers and never trained."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torch_nemo.nn import ContractingRNN, Residual, RNNStack
from torch_nemo.training.tasks.series.linear.modes import rings
from torch_nemo.training.tasks.series.linear.search import LinearModel

#: The place of the correction in a network, which begins with the module that standardises its inputs.
_CORRECTION = 3
#: The frequency of a unit that does not ring.
_NO_FREQUENCY = 1e-17


class LinearPath(nn.Module):
    """Builds and fills the modules around the trained layers, and holds what is known of their start.

    Between those modules flow the inputs and then the outputs so far. The first module writes the outputs'
    direct part, the second adds the modes, the third adds the layers' correction, and the last drops the
    inputs.
    """

    #: The directions in which the state is usually off its guess, for ``fit_start``.
    spread: Tensor
    #: The linear model's error in training, over the targets' deviation.
    error: Tensor

    def __init__(self, features: int, outputs: int, order: int) -> None:
        super().__init__()
        self._features, self._outputs, self._order = features, outputs, order
        units = outputs * order
        #: Guesses the state from a recording's first standardised outputs.
        self.guess = _fixed(torch.zeros(2 * units, outputs))
        self.register_buffer("spread", torch.zeros(units, 2 * units))
        self.register_buffer("error", torch.ones(()))

    def around(self, layers: list[nn.Module], see_outputs: bool) -> list[nn.Module]:
        """The modules from the standardised inputs to the standardised outputs."""
        identity = torch.eye(self._features + self._outputs)
        inputs, outputs = identity.split([self._features, self._outputs])
        rnn = ContractingRNN(
            len(identity), self._outputs * self._order, activation="identity", oscillate=True, bias=False
        )
        rnn.requires_grad_(False).raw_A.zero_()
        return [
            _fixed(inputs.T),
            Residual(rnn, _fixed(torch.zeros(len(identity), rnn.state_size))),
            Residual(*[_fixed(inputs)] * (not see_outputs), *layers, _fixed(outputs.T)),
            _fixed(outputs),
        ]

    @staticmethod
    def without_correction(network: RNNStack) -> RNNStack:
        return RNNStack(*(module for place, module in enumerate(network) if place != _CORRECTION))

    @staticmethod
    def after_linear(network: RNNStack) -> RNNStack:
        """The part that takes the standardised inputs and the linear model's outputs."""
        return RNNStack(*list(network)[_CORRECTION:])

    @torch.no_grad()
    def take(self, models: Sequence[LinearModel], network: Any) -> None:
        """Make the network compute these models, one for each target, with a correction of zero."""
        direct, (rnn, readout), (*_, head, scaling) = list(network)[1 : _CORRECTION + 1]
        for parameter in (rnn.B, *head.parameters()):
            parameter.zero_()
        for target, model in enumerate(models):
            rates, residues, weights = model.modes
            row, first = self._features + target, target * self._order
            _put(direct.weight, row, weights[:-1])
            _put(direct.bias, row, weights[-1])
            # A unit's input is real, so a mode that rings has a second unit for its residues' imaginary part.
            ringing = rings(rates)
            units = first + np.arange(model.modes.order)
            main, second = np.split(units, [len(rates)])
            unit_rates = np.r_[rates, rates[ringing]]
            _put(rnn.log_tau, units, -np.log(-unit_rates.real))
            _put(rnn.log_omega, units, np.log(unit_rates.imag.clip(_NO_FREQUENCY)))
            _put(rnn.B[:, : self._features], units, np.r_[residues.real, residues[ringing].imag])
            readout.weight[row, main] = 1
            readout.weight[row, rnn.hidden_size + second] = -1
            state = np.r_[main, rnn.hidden_size + main]
            _put(self.guess.weight[:, target], state, model.guess[0])
            _put(self.guess.bias, state, model.guess[1])
            _put(self.spread[first : first + len(units)].T, state, model.spread.T)
            # The layers learn the correction in units of the linear model's error.
            scaling.weight[row, target] = model.error
        self.error.fill_(np.sqrt(np.mean([model.error**2 for model in models])))


def _fixed(weight: Tensor) -> nn.Linear:
    layer = nn.Linear(*weight.T.shape).requires_grad_(False)
    layer.weight.copy_(weight)
    layer.bias.zero_()
    return layer


def _put(tensor: Tensor, place: Any, values: Any) -> None:
    tensor[place] = torch.tensor(values, dtype=tensor.dtype, device=tensor.device)
