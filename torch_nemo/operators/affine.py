"""``x ↦ Ax + b`` as an operator."""

import math

import torch
from torch import Tensor

from torch_nemo import norms
from torch_nemo.activations.base import Map, Step
from torch_nemo.errors import check_alike, check_choice, check_square, check_width
from torch_nemo.memo import Memo
from torch_nemo.operators.base import Operator, Sum


class Affine(Operator):
    """``x ↦ Ax + b``, for ``A`` of shape ``(n, n)`` and ``b`` of shape ``(*, n)``, or None for zero.

    It works out its own constants. A row whose margin is within rounding of zero counts as zero,
    so that a graph Laplacian is weakly monotone whichever way its sums were rounded.

    >>> F = Affine(torch.tensor([[2.0, -2.0], [1.0, 1.0]]))
    >>> F.monotonicity, F.diag_lipschitz, F.lipschitz
    (0.0, 2.0, 4.0)
    """

    affine = True

    def __init__(
        self, A: Tensor, b: Tensor | None = None, p: float = math.inf, eta: Tensor | None = None
    ) -> None:
        check_square("A", A)
        check_choice("p", p, (1, math.inf))
        b = A.new_zeros(len(A)) if b is None else b
        check_alike("b", b, "A", A)
        check_width("b", b, len(A))
        if not A.isfinite().all():
            raise ValueError("A must be finite; it holds NaN or inf")
        self.A, self.b, self.p = A, b, p
        self.eta = None if eta is None else norms.eta_for(A, eta).detach()
        self._margins = Memo()

    # Read from A each time, since an optimiser may change it between solves.
    @property
    def diagonal(self) -> Tensor:  # type: ignore[override]
        return self.A.detach().diagonal()

    @property
    def margins(self) -> Tensor:  # type: ignore[override]
        return self._margins.get("margins", self._find_margins, self.A.detach())

    def _find_margins(self) -> Tensor:
        margins = -norms.row_measures(-(self.A.T if self.p == 1 else self.A).detach(), self.eta)
        return margins.where(margins.abs() > 4 * torch.finfo(self.A.dtype).eps * self.diagonal.abs(), 0)

    @property
    def lipschitz(self) -> float:
        return (self.diagonal.abs() + self.diagonal - self.margins).max().item()

    @property
    def magnitude(self) -> Tensor:
        return self.A.detach().abs().sum(1)

    def __call__(self, x: Tensor) -> Tensor:
        return x @ self.A.T + self.b

    def __add__(self, other: Operator) -> Operator:
        return AffineSum(self, other) if isinstance(other, Affine) else super().__add__(other)

    def check_point(self, name: str, x: Tensor) -> None:
        check_alike(name, x, "A", self.A)
        check_width(name, x, len(self.A))

    def _inverse(self, alpha: Step) -> Map:
        """``z ↦ (I + [α]A)⁻¹ z``. A step with batch dimensions gives each sample its own matrix."""
        scaled = self.A * (alpha[..., None] if isinstance(alpha, Tensor) else alpha)
        identity = torch.eye(len(self.A), dtype=scaled.dtype, device=scaled.device)
        right = torch.linalg.inv(scaled + identity).mT
        return lambda z: z @ right if right.dim() == 2 else (z.unsqueeze(-2) @ right).squeeze(-2)

    def resolvent_map(self, alpha: Step) -> Map:
        inverse, shift = self._inverse(alpha), alpha * self.b
        return lambda z: inverse(z - shift)

    def reflection(self, alpha: Step) -> tuple[Map, Step]:
        inverse = self._inverse(alpha)
        return lambda z: 2 * inverse(z) - z, -alpha * self.b


class AffineSum(Sum):
    """A sum of two affine operators, which has its resolvent in closed form."""

    F: Affine
    G: Affine

    def resolvent_map(self, alpha: Step) -> Map:
        return Affine(self.F.A + self.G.A, self.F.b + self.G.b).resolvent_map(alpha)
