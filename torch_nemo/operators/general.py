"""Operators that users state: an affine map, or any function with constants that they vouch for."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torch_nemo import norms
from torch_nemo.activations.base import Map, Step
from torch_nemo.errors import check_alike, check_choice, check_number, check_square, check_width
from torch_nemo.memo import Memo
from torch_nemo.operators.base import Operator, Subdifferential, Sum, is_set_valued
from torch_nemo.operators.problem import Problem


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
        self.eta = None if eta is None else norms.as_eta(eta, len(A)).detach().to(A.device)
        self._margins = Memo()

    # Read from A each time, since an optimiser may change it between solves.
    @property
    def diagonal(self) -> Tensor:  # type: ignore[override]
        return self.A.detach().diagonal()

    @property
    def margins(self) -> Tensor:  # type: ignore[override]
        return self._margins.get(self._find_margins, self.A.detach())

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

    def _inverse(self, alpha: Step) -> Tensor:
        """``(I + [α]A)⁻ᵀ``."""
        scaled = self.A * (alpha[..., None] if isinstance(alpha, Tensor) else alpha)
        return torch.linalg.inv(scaled + torch.eye(len(self.A), dtype=scaled.dtype, device=scaled.device)).T

    def resolvent_map(self, alpha: Step) -> Map:
        inverse, shift = self._inverse(alpha), alpha * self.b
        return lambda z: (z - shift) @ inverse

    def reflection(self, alpha: Step) -> tuple[Map, Step]:
        inverse = 2 * self._inverse(alpha)
        return lambda z: z @ inverse - z, -alpha * self.b


class AffineSum(Sum):
    """A sum of two affine operators, which has its resolvent in closed form."""

    F: Affine
    G: Affine

    def resolvent_map(self, alpha: Step) -> Map:
        return Affine(self.F.A + self.G.A, self.F.b + self.G.b).resolvent_map(alpha)


class Function(Operator):
    """Any map ``f`` from ``(*, n)`` to ``(*, n)`` that treats its samples apart.

    The caller vouches for its constants; :func:`estimate_constants` checks them at sampled points.

    Args:
        monotonicity: A ``c`` with ``−μ(−Df(x)) ≥ c`` everywhere.
        diag_lipschitz: An upper bound on the diagonal entries of ``Df(x)``.
    """

    def __init__(
        self,
        f: Callable[[Tensor], Tensor],
        monotonicity: float,
        diag_lipschitz: float,
        p: float = math.inf,
        eta: Tensor | None = None,
    ) -> None:
        if not callable(f):
            raise TypeError(f"f must be callable; got {f!r}")
        check_choice("p", p, (1, math.inf))
        c = check_number("monotonicity", monotonicity, "a number of at least 0", lambda c: c >= 0)
        allowed = f"finite, and at least the monotonicity, {c}"
        self.margins, self.diagonal = c, check_number("diag_lipschitz", diag_lipschitz, allowed, c.__le__)
        self.f, self.p = f, p
        self.eta = None if eta is None else norms.as_eta(eta).detach()

    def __call__(self, x: Tensor) -> Tensor:
        value = self.f(x)
        check_alike("f(x)", value, "x", x)
        if value.shape[-1:] != x.shape[-1:] or value.dim() < x.dim():
            raise ValueError(f"f(x) must have the shape of x, {tuple(x.shape)}; got {tuple(value.shape)}")
        return value


def pose(F: Operator, G: Operator | None) -> Problem:
    """Check a user's operators, and split their sum into the two terms that solvers work with."""
    for name, term in (("F", F), ("G", F if G is None else G)):
        if not isinstance(term, Operator):
            hint = ". A start goes in x0=" if isinstance(term, Tensor) else ""
            raise TypeError(
                f"{name} must be an Affine, Function or Subdifferential, or a sum of them; got "
                f"{type(term).__name__}{hint}"
            )
    total = F if G is None else F + G
    if isinstance(total, Subdifferential):
        total = Sum(Function(torch.zeros_like, 0.0, 0.0), total)
    terms = (total.F, total.G) if isinstance(total, Sum) else (total,)
    if not is_set_valued(total) and min(term.monotonicity for term in terms) < 0:
        terms = (total,)  # no splitting applies, but the sum may still be monotone
    if terms[0].monotonicity < 0:
        raise ValueError(
            f"F is not monotone in its norm (p={total.p}): its monotonicity is {terms[0].monotonicity:.6g}, "
            "and must be at least 0. The other p, or other weights eta, may make it so."
        )
    return Problem(*terms)
