"""A matrix as a map, or a matrix for each sample, on batches ``(batch, n)``."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torch_nemo import norms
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
        return Dense(_shifted_inverse(self.weight, shift, memo))

    def gradients(self, w: Tensor, x: Tensor, needed: Sequence[bool]) -> list[Tensor | None]:
        return [torch.mm(w.t(), x)]


@dataclass(eq=False)
class Matrices(RecurrentMap):
    #: ``(batch, n, n)``.
    weights: Tensor

    def apply(self, x: Tensor) -> Tensor:
        return (x[:, None] @ self.weights.mT)[:, 0]

    def apply_transposed(self, w: Tensor) -> Tensor:
        return (w[:, None] @ self.weights)[:, 0]

    def diagonal(self) -> Tensor:
        return self.weights.diagonal(dim1=1, dim2=2)

    def shifted_inverse(self, shift: Tensor | float, like: Tensor, memo: Memo) -> RecurrentMap:
        return Matrices(_shifted_inverse(self.weights, shift, memo))

    def terms(self, like: Tensor) -> int:
        return self.weights.shape[2]

    def contraction(self, eta: Tensor | None, like: Tensor) -> norms.Contraction:
        """Without the caller's weights, each sample that needs some gets its own."""
        mu = self.measures(eta, like).amax(1)
        failed = (mu >= 1).nonzero()[:, 0].tolist()
        if not failed:
            return norms.Contraction(eta, mu.nan_to_num(0))
        found = torch.ones_like(like)
        for sample in failed:
            try:
                own = norms.contraction(self.weights[sample], None if eta is None else eta[sample])
            except ValueError as error:
                raise ValueError(f"In sample {sample}, {error}") from None
            found[sample] = 1 if own.eta is None else own.eta
            mu[sample] = own.mu
        return norms.Contraction(found if eta is None else eta, mu.nan_to_num(0))

    def gradients(self, w: Tensor, x: Tensor, needed: Sequence[bool]) -> list[Tensor | None]:
        return [w[:, :, None] * x[:, None]]


def _shifted_inverse(A: Tensor, shift: Tensor | float, memo: Memo) -> Tensor:
    """The rows of ``[shift] − A`` are diagonally dominant, so its explicit inverse is accurate."""

    def invert() -> Tensor:
        shifted = -A
        shifted.diagonal(dim1=-2, dim2=-1).add_(shift)
        return torch.linalg.inv_ex(shifted.mT).inverse.mT  # This leaves each row in one piece.

    return memo.get("inverse", invert, A, shift)
