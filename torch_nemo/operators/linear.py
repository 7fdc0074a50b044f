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

    def for_solving(self, c: Tensor) -> "LinearMap":
        """The same map, in the form that is fastest on batches like ``c``. It need not be differentiable."""
        return self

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

    def for_solving(self, c: Tensor) -> LinearMap:
        n = len(self.weight)
        # Measured on a CPU: below these sizes, or above a quarter full, finding the entries does not pay.
        if c.is_cpu and c.dtype == torch.float32 and len(c) >= 32 and n * n * len(c) >= 3_000_000:
            sample = self.weight[:: 1 + n // 32]
            if sample.count_nonzero().item() <= sample.numel() / 4:
                return Sparse(self.weight, self.transposed, self.memo)
        return self


class Sparse(Dense):
    """A matrix that is mostly zeros, as the projection leaves it. Products touch only the other entries.

    Batches are stored unit by unit, so a row's product is a weighted sum of contiguous vectors. That is what
    ``embedding_bag`` computes, in a kernel that every build of PyTorch has.
    """

    def __init__(self, weight: Tensor, transposed: bool, memo: Memo) -> None:
        super().__init__(weight, transposed, memo)
        rows, columns = weight.bool().nonzero().T.contiguous()
        values = weight.take(torch.add(columns, rows, alpha=len(weight)))
        if transposed:
            (rows, order), columns = columns.int().sort(stable=True), rows
            columns, values = columns.index_select(0, order), values.index_select(0, order)
        starts = torch.searchsorted(rows, torch.arange(len(weight), dtype=rows.dtype, device=rows.device))
        self._entries = columns, starts, values

    def __call__(self, x: Tensor) -> Tensor:
        columns, starts, values = self._entries
        return torch.embedding_bag(x.T.contiguous(), columns, starts, False, 0, False, values)[0].T

    affine = LinearMap.affine

    def arrange(self, x: Tensor) -> Tensor:
        return x.T.contiguous().T
