"""A problem as solvers see it."""

import math
from functools import cached_property

from torch import Tensor

from torch_nemo.activations.base import Map, Step
from torch_nemo.operators.base import Operator, Subdifferential, Sum
from torch_nemo.operators.network import Recurrence, Residual


class Problem:
    """Find ``x`` with ``0 ∈ F(x) + G(x)``. ``G`` may be None.

    For a layer, ``F(x) = x − (Ax + c)`` and ``G`` is the subdifferential behind its activation.
    """

    def __init__(self, F: Operator, G: Operator | None = None, *, proved: bool = True) -> None:
        self.F, self.G = F, G
        #: False if the operators' constants are only working guesses.
        self.proved = proved
        #: The activation behind ``G``, if it is a subdifferential.
        self.activation = G.activation if isinstance(G, Subdifferential) else None
        #: Whether the problem is only weakly monotone.
        self.weak = proved and not (F.strong or (G is not None and G.strong))

    @property
    def has_forward_step(self) -> bool:
        """Whether ``whole`` is single-valued. In ℓ1, ``x − φ(x − F(x))`` need not be monotone."""
        return self.activation is None or self.F.p == math.inf or (self.F.affine and self.F.strong)

    @cached_property
    def whole(self) -> Operator:
        """One monotone operator with the problem's zeros, for the methods that do not split."""
        if self.G is None:
            return self.F
        if self.activation is not None and self.has_forward_step:
            return Residual(self.F, self.activation)
        return Sum(self.F, self.G)

    @cached_property
    def scale(self) -> float:
        """At most 1: the factor by which an operator with tiny values understates distances."""
        if isinstance(self.F, Recurrence):
            return 1.0
        return min(1.0, (self.whole if self.activation is None else self.F).diag_lipschitz) or 1.0

    @property
    def magnitude(self) -> Step:
        """How large the terms of the residual are, for ``x`` of size 1."""
        return self.whole.magnitude if self.activation is None else self.F.magnitude + self.scale

    def residual(self, x: Tensor) -> Tensor:
        """``F(x) + G(x)``, or ``x − φ(x − F(x))`` if ``G`` is a subdifferential. It is zero at a solution."""
        if self.activation is None:
            return self.whole(x)
        if self.scale < 0.01:  # F(x) would be lost in rounding beside x, so take a longer step
            step = 1 / self.scale
            return (x - self.activation.prox(self.F.forward_step(x, step), step)) * self.scale
        return x - self.activation(self.F.complement(x, remember=True))

    def backward_map(self, alpha: Step) -> Map:
        """The resolvent of ``G`` for a fixed step, as a function that may overwrite its argument."""
        return (lambda z: z) if self.G is None else self.G.resolvent_map(alpha)
