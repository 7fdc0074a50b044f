"""The map of the doubled equilibrium, whose two halves bound an equilibrium above and below."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_nemo.maps.base import RecurrentMap
from torch_nemo.maps.weighted import WeightMap
from torch_nemo.norms import metzler


def pair(high: Tensor, low: Tensor) -> Tensor:
    """A state ``(batch, 2, *)`` in which each half keeps its memory layout."""
    return _split(torch.cat([high, low]))


def _split(joined: Tensor) -> Tensor:
    return joined.unflatten(0, (2, len(joined) // 2)).transpose(0, 1)


def _through(on_sum: Callable[[Tensor], Tensor], on_gap: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
    high, low = x.unbind(1)
    centre, radius = on_sum(high + low), on_gap(high - low)
    return pair(centre + radius, centre - radius)


@dataclass(eq=False)
class Doubled(RecurrentMap):
    """``(h, l) ↦ (dh + Ph + Nl, dl + Pl + Nh)``, for the positive and negative off-diagonal parts of ``A``.

    It has the ``μ`` of ``A``, and takes two products: ``A / 2`` on ``h + l``, and ``⌈A⌉ / 2`` on ``h − l``.
    """

    on_sum: WeightMap
    on_gap: WeightMap

    @classmethod
    def of(cls, A: WeightMap) -> "Doubled":
        half = A.converted(lambda weight: weight / 2)
        return cls(half, half.converted(metzler))

    def apply(self, x: Tensor) -> Tensor:
        return _through(self.on_sum.apply, self.on_gap.apply, x)

    def apply_transposed(self, w: Tensor) -> Tensor:
        return _through(self.on_sum.apply_transposed, self.on_gap.apply_transposed, w)

    def diagonal(self) -> Tensor:
        return 2 * self.on_sum.diagonal()

    def absolute(self) -> RecurrentMap:
        """``|A|(h + l)`` in both halves, which covers the terms of both products."""
        return Doubled(
            self.on_sum.converted(lambda half: 2 * half.abs()), self.on_gap.converted(torch.zeros_like)
        )

    def arrange(self, x: Tensor) -> Tensor:
        return _split(self.on_sum.arrange(x.transpose(0, 1).flatten(0, 1)))

    def norm_weights(self, eta: Tensor | None, like: Tensor) -> Tensor | None:
        return self.on_sum.norm_weights(eta, like)

    def measures(self, eta: Tensor | None, like: Tensor) -> Tensor:
        return 2 * self.on_sum.measures(eta, like)

    def magnitude(self, like: Tensor, transposed: bool = False) -> Tensor:
        return 4 * self.on_sum.magnitude(like, transposed)

    def terms(self, like: Tensor) -> int:
        return self.on_sum.terms(like) + 2

    def gradients(self, w: Tensor, x: Tensor, needed: Sequence[bool]) -> list[Tensor | None]:
        (w_high, w_low), (high, low) = w.unbind(1), x.unbind(1)
        return [
            *self.on_sum.gradients(w_high + w_low, high + low, [True]),
            *self.on_gap.gradients(w_high - w_low, high - low, [True]),
        ]
