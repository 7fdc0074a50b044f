"""The two operators of a network ``x = φ(Ax + c)``: the splitting's ``F``, and the whole residual."""

import math
from functools import cached_property

import torch
from torch import Tensor

from torch_nemo.activations.base import Activation, Map, Step
from torch_nemo.maps.base import Products, RecurrentMap, Transposed
from torch_nemo.memo import Memo
from torch_nemo.operators.base import Operator, smallest
from torch_nemo.operators.contraction import contract


class Recurrence(Operator):
    """``F(x) = x − (Ax + c)``, for an ``A`` that is well posed under ``eta``. Its image is ``Ax + c``.

    ``memo`` keeps a factorisation from one solve to the next. ``products`` replaces the map's own.
    """

    strong = True

    def __init__(
        self, A: RecurrentMap, c: Tensor, eta: Tensor | None, memo: Memo, products: Products | None = None
    ) -> None:
        self.A = A
        self.eta = eta
        self._memo = memo
        self._affine, self.arrange = products or A.products(c)
        self.affine = A.linear
        self.c = self.arrange(c)
        self.p = 1 if isinstance(A, Transposed) else math.inf
        self.samples = A.samples(c)
        self.stopping_weights = A.norm_weights(eta, c)
        self.diagonal = 1 - A.diagonal()
        if self.diagonal.dim() == c.dim():  # A sample that holds NaN must not spoil the others' constants.
            self.diagonal = self.diagonal.nan_to_num(1)

    @cached_property
    def margins(self) -> Tensor:  # type: ignore[override]
        return (1 - self.A.measures(self.eta, self.c)).nan_to_num(0, 0, 0)

    def largest_in_sample(self, values: Step) -> Step:
        if isinstance(values, Tensor) and values.dim() == self.c.dim():
            return self.samples.expand(self.samples.largest(values))
        return values.max() if isinstance(values, Tensor) else values

    @property
    def magnitude(self) -> Tensor:
        return 1 + self.A.magnitude(self.c)

    def __call__(self, x: Tensor) -> Tensor:
        return self.value(x)

    def image(self, x: Tensor) -> Tensor:
        return self._affine(x, self.c)

    def value(self, x: Tensor, image: Tensor | None = None) -> Tensor:
        return x - self.complement(x, image)

    def complement(self, x: Tensor, image: Tensor | None = None) -> Tensor:
        return self.image(x) if image is None else image

    def forward_step(self, x: Tensor, alpha: Step, image: Tensor | None = None) -> Tensor:
        if image is not None:
            return torch.lerp(x, image, alpha)
        image = self.image(x)
        return torch.lerp(x, image, alpha, out=image)

    def resolvent_map(self, alpha: Step) -> Map:
        if not self.affine:
            return super().resolvent_map(alpha)
        inverse = self._shifted_inverse(1 / alpha + 1)
        return lambda z: inverse(z / alpha + self.c)

    def reflection(self, alpha: Step) -> tuple[Map, Step]:
        if not self.affine:
            without_c = Recurrence(self.A, torch.zeros_like(self.c), self.eta, self._memo)
            return Operator.reflection(without_c, alpha)[0], alpha * self.c
        inverse, scale = self._shifted_inverse(1 / alpha + 1), 2 / alpha
        return lambda z: inverse(z * scale).sub_(z), alpha * self.c

    def _shifted_inverse(self, shift: Step) -> Map:
        """``y ↦ ([shift] − A)⁻¹ y``, for ``shift > 1``: in closed form, or else by Jacobi's method."""
        inverse = self.A.shifted_inverse(shift, self.c, self._memo)
        if inverse is not None:
            return inverse.apply
        scale = torch.reciprocal(torch.add(self.diagonal, shift - 1))
        factor = 1 - smallest((shift - 1) * scale)

        def solve(y: Tensor) -> Tensor:
            def step(x: Tensor) -> Tensor:
                return torch.addcmul(x, scale, self._affine(x, y) - shift * x)

            return contract(step, scale * y, factor, self.samples)

        return solve


class FixedPointResidual(Operator):
    """``x − φ(x − F(x))``, whose zeros are those of ``F + ∂f``. For a network it is ``x − φ(Ax + c)``."""

    def __init__(self, F: Operator, activation: Activation) -> None:
        self.F = F
        self.activation = activation
        self.p = F.p
        self.samples = F.samples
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

    def forward_step(self, x: Tensor, alpha: Step, image: Tensor | None = None) -> Tensor:
        """``image`` is that of ``F``."""
        return torch.lerp(x, self.activation(self.F.complement(x, image)), alpha)
