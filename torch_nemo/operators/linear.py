"""The linear part ``A`` of an equilibrium. It is all that tells one kind of layer from another."""

from functools import cached_property

import torch
from torch import Tensor

from torch_nemo import norms
from torch_nemo.activations.base import Map, Step
from torch_nemo.memo import Memo
from torch_nemo.operators.base import smallest
from torch_nemo.operators.inner import contract


class LinearMap:
    """``x ↦ Ax``, or ``Aᵀx`` if ``transposed``, on a batch. ``A`` is linear in ``weight``."""

    #: How many trailing dimensions make one sample.
    dims = 1

    def __init__(self, weight: Tensor, transposed: bool = False, memo: Memo | None = None) -> None:
        self.weight, self.transposed, self.memo = weight, transposed, memo or Memo()

    def __call__(self, x: Tensor) -> Tensor:
        raise NotImplementedError

    def affine(self, x: Tensor, c: Tensor) -> Tensor:
        """``Ax + c``, for the solvers: it need not be differentiable."""
        return self(x).add_(c)

    def outer(self, w: Tensor, x: Tensor) -> Tensor:
        """The gradient of ``⟨w, Ax⟩`` in ``weight``, for ``A`` not transposed."""
        raise NotImplementedError

    def absolute(self) -> "LinearMap":
        """``|A|``."""
        return type(self)(self.weight.abs(), self.transposed)

    def per_unit(self, values: Tensor) -> Tensor:
        """Shape one value for each row of ``rows`` so that it broadcasts to a sample."""
        return values

    def arrange(self, x: Tensor) -> Tensor:
        """``x`` in the memory layout in which products are fastest."""
        return x.contiguous()

    @property
    def rows(self) -> Tensor:
        """The matrix or kernel that has the diagonal and the row sums of ``A``."""
        return self.weight

    @cached_property
    def diagonal(self) -> Tensor:
        return self.per_unit(norms.diagonal(self.rows))

    @property
    def magnitude(self) -> Tensor:
        rows = self.rows.transpose(0, 1) if self.transposed else self.rows
        return self.per_unit(rows.abs().flatten(1).sum(1))

    def shifted_inverse(self, shift: Step) -> Map:
        """``y ↦ ([shift] − A)⁻¹ y``, for ``shift > 1`` and ``μ(A) < 1``. The default is Jacobi's method."""
        scale = 1 / (shift - self.diagonal)
        factor = 1 - smallest((shift - 1) * scale)
        return lambda y: contract(
            lambda x: torch.addcmul(x, scale, self.affine(x, y) - shift * x), scale * y, factor, self.dims
        )


class Dense(LinearMap):
    """A matrix, on batches ``(batch, n)``."""

    def __init__(self, weight: Tensor, transposed: bool = False, memo: Memo | None = None) -> None:
        super().__init__(weight, transposed, memo)
        self._right = weight if transposed else weight.T

    def __call__(self, x: Tensor) -> Tensor:
        return x @ self._right

    def affine(self, x: Tensor, c: Tensor) -> Tensor:
        return torch.addmm(c, x, self._right)

    def outer(self, w: Tensor, x: Tensor) -> Tensor:
        return w.T @ x

    def shifted_inverse(self, shift: Step) -> Map:
        shifted = -self.weight
        shifted.diagonal().add_(shift)
        # Its rows are diagonally dominant, so the explicit inverse is accurate, and a step is one product.
        inverse = self.memo.get(lambda: torch.linalg.inv_ex(shifted).inverse, shifted)
        return Dense(inverse, self.transposed)
