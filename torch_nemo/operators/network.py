"""The two operators of a network ``x = φ(Ax + c)``: the splitting's ``F``, and the whole residual."""

import math
from functools import cached_property

import torch
from torch import Tensor

from torch_nemo import norms
from torch_nemo.activations.base import Activation, Map, Step
from torch_nemo.operators.base import Operator
from torch_nemo.operators.linear import LinearMap


class Recurrence(Operator):
    """``F(x) = x − (Ax + c)``, for an ``A`` known to be well posed. Constants are worked out on demand."""

    affine = True
    strong = True

    def __init__(self, A: LinearMap, c: Tensor) -> None:
        self.A, self.c, self.dims = A, c, A.dims
        self.p = 1 if A.transposed else math.inf
        self.diagonal = 1 - A.diagonal
        #: A point and its ``Ax + c``, so that a convergence check and the next step share one product.
        self.remembered: tuple[Tensor | None, Tensor] = None, c

    @cached_property
    def eta(self) -> Tensor | None:  # type: ignore[override]
        return norms.find_eta(self.A.rows) if self.A.rows.isfinite().all() else None

    @cached_property
    def margins(self) -> Tensor:  # type: ignore[override]
        return self.A.per_unit(1 - norms.row_measures(self.A.rows, self.eta)).nan_to_num(0, 0, 0)

    @property
    def magnitude(self) -> Tensor:
        return 1 + self.A.magnitude

    def __call__(self, x: Tensor) -> Tensor:
        return x - self.complement(x)

    def origin(self) -> Tensor:
        """The point zero, whose product is free."""
        x = torch.zeros_like(self.c)
        self.remembered = x, self.c
        return x

    def complement(self, x: Tensor, remember: bool = False) -> Tensor:
        if remember:
            self.remembered = x, self.A.affine(x, self.c)
        return self.remembered[1] if x is self.remembered[0] else self.A.affine(x, self.c)

    def forward_step(self, x: Tensor, alpha: Step) -> Tensor:
        if x is self.remembered[0]:
            return torch.lerp(x, self.remembered[1], alpha)
        v = self.A.affine(x, self.c)
        return torch.lerp(x, v, alpha, out=v)

    def resolvent_map(self, alpha: Step) -> Map:
        inverse = self.A.shifted_inverse(1 / alpha + 1)
        return lambda z: inverse(z / alpha + self.c)

    def reflection(self, alpha: Step) -> tuple[Map, Step]:
        inverse, scale = self.A.shifted_inverse(1 / alpha + 1), 2 / alpha
        return lambda z: inverse(z * scale).sub_(z), alpha * self.c


class Residual(Operator):
    """``x − φ(x − F(x))``, whose zeros are those of ``F + ∂f``. For a network it is ``x − φ(Ax + c)``."""

    def __init__(self, F: Operator, activation: Activation) -> None:
        self.F, self.activation, self.p, self.dims = F, activation, F.p, F.dims
        self.diagonal = 1 + self._steepest(F.diagonal - 1)

    def _steepest(self, values: Step) -> Step:
        """The most that a slope of the activation can make of ``values``."""
        low, high = self.activation.slope_range
        if isinstance(values, Tensor):
            return torch.maximum(low * values, high * values)
        return max(low * values, high * values)

    @cached_property
    def margins(self) -> Step:  # type: ignore[override]
        # In ℓ1 the methods converge for an affine F, but their rate holds in another norm.
        return 1 - self._steepest(1 - self.F.margins) if self.p == math.inf else 0.0

    def __call__(self, x: Tensor) -> Tensor:
        return x - self.activation(self.F.complement(x))

    def forward_step(self, x: Tensor, alpha: Step) -> Tensor:
        return torch.lerp(x, self.activation(self.F.complement(x)), alpha)
