"""A matrix as a map, on batches ``(batch, n)``."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torch_nemo.maps.base import Products, RecurrentMap
from torch_nemo.maps.sparse import sparse_products, sparsity_pays
from torch_nemo.maps.weighted import WeightMap
from torch_nemo.memo import Memo


@dataclass(eq=False)
class Dense(WeightMap):
    #: ``(n,)``, for a weight that came straight from the projection. Where a row's threshold is not zero,
    #: the projection holds that row's zeros in place, so they are not in use and need no gradient.
    thresholds: Tensor | None = None

    left_out_of_text = ("thresholds",)

    def tensors(self) -> list[Tensor]:
        return [self.weight]

    def with_tensors(self, tensors: Iterable[Any]) -> "Dense":
        return Dense(next(iter(tensors)), self.thresholds)

    def converted(self, convert: Callable[[Tensor], Any]) -> "Dense":
        return Dense(convert(self.weight))

    def apply(self, x: Tensor) -> Tensor:
        return x @ self.weight.T

    def apply_transposed(self, w: Tensor) -> Tensor:
        return w @ self.weight

    def products(self, like: Tensor, transposed: bool = False) -> Products:
        if sparsity_pays(self.weight, like):
            return sparse_products(self.weight, transposed)
        right = self.weight if transposed else self.weight.T
        return Products(lambda x, c: torch.addmm(c, x, right), self.arrange)

    def shifted_inverse(self, shift: Tensor | float, like: Tensor, memo: Memo) -> RecurrentMap:
        shifted = -self.weight
        shifted.diagonal().add_(shift)
        # Its rows are diagonally dominant, so the explicit inverse is accurate, and a step is one product.
        return Dense(memo.get("inverse", lambda: torch.linalg.inv_ex(shifted).inverse, shifted))

    def gradients(self, w: Tensor, x: Tensor, needed: Sequence[bool]) -> list[Tensor | None]:
        return [torch.mm(w.t(), x)]
