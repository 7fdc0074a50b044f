"""What a matrix and a convolution's kernel share."""

import math
from dataclasses import dataclass

from torch import Tensor

from torch_nemo import norms
from torch_nemo.maps.base import RecurrentMap


@dataclass(eq=False)
class WeightMap(RecurrentMap):
    """A map whose rows are those of ``weight``, ``(n, n / groups, *taps)``: one for each unit or channel."""

    weight: Tensor

    def per_unit(self, values: Tensor) -> Tensor:
        """One value for each row, shaped to broadcast over a sample."""
        taps = self.weight.dim() - 2
        return values[(..., *[None] * taps)] if taps else values

    def diagonal(self) -> Tensor:
        return self.per_unit(norms.diagonal(self.weight))

    def norm_weights(self, eta: Tensor | None, like: Tensor) -> Tensor | None:
        return None if eta is None else self.per_unit(eta)

    def measures(self, eta: Tensor | None, like: Tensor) -> Tensor:
        return self.per_unit(norms.row_measures(self.weight, eta))

    def magnitude(self, like: Tensor, transposed: bool = False) -> Tensor:
        blocks = norms.by_group(self.weight.abs())
        return self.per_unit(blocks.sum((1 if transposed else 2, *range(3, blocks.dim()))).flatten())

    def terms(self, like: Tensor) -> int:
        return math.prod(self.weight.shape[1:])

    def contraction(self, eta: Tensor | None, like: Tensor) -> norms.Contraction:
        return norms.contraction(self.weight, eta)
