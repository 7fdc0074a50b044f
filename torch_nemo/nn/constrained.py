"""What the dense, convolutional and graph layers share: weights that a constraint vouches for."""

from typing import Any

from torch import Tensor, nn

from torch_nemo.nn import weights
from torch_nemo.nn.layer import EquilibriumLayer


class ConstrainedLayer(EquilibriumLayer):
    """A subclass's constructor makes ``_weights``, and ends with ``reset_parameters``."""

    _constrained_by_construction = True
    #: The least ``gamma`` that a new layer's weights are drawn for.
    _start_gamma = 0.9
    #: The raw weights are stored this many times as large as they count.
    _raw_scale = 1.0
    _weights: weights.ConstrainedWeights
    raw_A: nn.Parameter
    B: nn.Parameter
    b: nn.Parameter | None
    A, eta, constraint = weights.A, weights.eta, weights.constraint

    def reset_parameters(self) -> None:
        """Draw the weights as ``torch.nn`` does, uniformly within ``1 / √fan_in``.

        Below a ``gamma`` of 0.9, the diagonal of ``raw_A`` starts that much lower, so that ``A`` can learn.
        """
        self._weights.reset(self)
        self._weights.fit_start_to_gamma(self)

    def _eta(self) -> Tensor | None:
        return self._weights.eta(self)

    def _settings(self) -> dict[str, Any]:
        return {**super()._settings(), **self._weights.settings(self)}

    def extra_repr(self) -> str:
        return super().extra_repr() + (", bias=False" if self.b is None else "")
