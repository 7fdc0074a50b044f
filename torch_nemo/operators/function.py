"""Any function as an operator, with constants that its author vouches for."""

import math
from collections.abc import Callable

from torch import Tensor

from torch_nemo import norms
from torch_nemo.errors import check_alike, check_choice, check_number
from torch_nemo.operators.base import Operator


class Function(Operator):
    """Any map ``f`` from ``(*, n)`` to ``(*, n)`` that treats its samples apart.

    The caller vouches for its constants; :func:`estimate_constants` checks them at sampled points.

    Args:
        monotonicity: A ``c`` with ``−μ(−Df(x)) ≥ c`` everywhere.
        diag_lipschitz: An upper bound on the diagonal entries of ``Df(x)``.

    >>> F = Function(lambda x: x + x.tanh() - 1, monotonicity=1.0, diag_lipschitz=2.0)
    >>> nemo.find_zero(F, x0=torch.zeros(1)).x.round(decimals=2)
    tensor([0.5200])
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
