"""The linear map of the doubled equilibrium, whose two halves bound an equilibrium above and below."""

import torch
from torch import Tensor

from torch_nemo.norms import metzler
from torch_nemo.operators.linear import LinearMap


def doubled_weight(A: Tensor) -> Tensor:
    return torch.stack([A, metzler(A)])


def pair(high: Tensor, low: Tensor) -> Tensor:
    """A state ``(batch, 2, *)`` in which each half keeps its memory layout."""
    return _split(torch.cat([high, low]))


def _split(joined: Tensor) -> Tensor:
    return joined.unflatten(0, (2, len(joined) // 2)).transpose(0, 1)


class Doubled(LinearMap):
    """``(h, l) ↦ (dh + Ph + Nl, dl + Pl + Nh)``, for the positive and negative off-diagonal parts of ``A``.

    It has the ``μ`` of ``A``. ``A`` acts on the centre and ``⌈A⌉`` on the radius, so it takes two products.
    """

    def __init__(self, kind: type[LinearMap], weight: Tensor, transposed: bool = False) -> None:
        super().__init__(weight, transposed)
        self._kind, self.dims = kind, kind.dims + 1
        self._centre, self._radius = (kind(half, transposed) for half in weight / 2)

    def __call__(self, x: Tensor) -> Tensor:
        high, low = x.unbind(1)
        centre, radius = self._centre(high + low), self._radius(high - low)
        return pair(centre + radius, centre - radius)

    def outer(self, w: Tensor, x: Tensor) -> Tensor:
        (w_high, w_low), (high, low) = w.unbind(1), x.unbind(1)
        outer = self._centre.outer
        return torch.stack([outer(w_high + w_low, high + low), outer(w_high - w_low, high - low)]) / 2

    def absolute(self) -> LinearMap:
        """``|A|(h + l)`` in both halves, which covers the terms of the centre and of the radius."""
        size = self.weight[0].abs()
        return Doubled(self._kind, torch.stack([2 * size, torch.zeros_like(size)]), self.transposed)

    def per_unit(self, values: Tensor) -> Tensor:
        return self._centre.per_unit(values)

    def arrange(self, x: Tensor) -> Tensor:
        return _split(self._centre.arrange(x.transpose(0, 1).flatten(0, 1)))

    @property
    def rows(self) -> Tensor:
        return self.weight[0]
