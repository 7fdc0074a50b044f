"""A problem as solvers see it."""

import copy
import math
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_nemo.activations.base import Map, Step
from torch_nemo.activations.builtin import Linearised
from torch_nemo.operators.base import Operator, Subdifferential, Sum, is_set_valued
from torch_nemo.operators.function import Function
from torch_nemo.operators.network import FixedPointResidual, Recurrence
from torch_nemo.precision import MixedPrecision
from torch_nemo.samples import OneSample, PartedSamples, Samples


class Evaluation(NamedTuple):
    """A point and its ``F.image``, so that a convergence check and the next step share one evaluation."""

    x: Tensor
    image: Tensor
    #: The evaluation's autograd graph, if the problem keeps one.
    graph: Any = None


class Policy(NamedTuple):
    """How a problem is to be stepped and stopped. The defaults suit one that has a guarantee."""

    #: A lower bound on the problem's ``margin``, for all samples or for each, if one is known already.
    margin: Tensor | float | None = None
    #: The lengths of the parts of a sample, if each must converge against its own size.
    parts: tuple[int, ...] = ()
    #: Whether the samples act on each other, as they do through batch norm.
    coupled: bool = False
    #: Whether a solver may take more than its plain steps.
    accelerable: bool = True
    #: Whether a step costs more than a check or an extrapolation, so that those come often.
    dear_steps: bool = False
    #: Whether plain steps may fail to converge. They are then damped by a half, any extrapolation is worth
    #: a try, and the stopping rule keeps each sample's best iterate.
    may_diverge: bool = False
    #: The arithmetic of an evaluation, if it is coarser than that of the state.
    mixed: MixedPrecision | None = None
    #: For a float32 layer, the row sums of ``|A|``, if nobody has yet looked whether they are too large.
    unread_magnitude: Tensor | None = None
    #: Whether a solver may read values from the device to decide what to do.
    may_read: bool = True

    def eps(self, dtype: torch.dtype) -> float:
        """The ``eps`` of an evaluation, for a state in ``dtype``."""
        return torch.finfo(dtype).eps if self.mixed is None else self.mixed.eps

    def for_derivatives(self, accelerable: bool) -> "Policy":
        """The policy of the linear solves that follow a solve with this one."""
        return self._replace(accelerable=accelerable, mixed=self.mixed and self.mixed._replace(linear=True))


UNPROVED = Policy(dear_steps=True, may_diverge=True)


class Problem:
    """Find ``x`` with ``0 ∈ F(x) + G(x)``. ``G`` may be None.

    For a layer, ``F(x) = x − (Ax + c)`` and ``G`` is the subdifferential behind its activation.

    >>> Problem(nemo.operators.Affine(torch.eye(2), -torch.ones(2))).residual(torch.ones(2))
    tensor([0., 0.])
    """

    def __init__(
        self, F: Operator, G: Operator | None = None, *, proved: bool = True, policy: Policy | None = None
    ) -> None:
        self.F, self.G = F, G
        #: False if the operators' constants are only working guesses.
        self.proved = proved
        self.policy = policy or (Policy() if proved else UNPROVED)
        #: The activation behind ``G``, if it is a subdifferential.
        self.activation = G.activation if isinstance(G, Subdifferential) else None
        #: Whether the problem is only weakly monotone.
        self.weak = proved and not (F.strong or (G is not None and G.strong))

    def without_reads(self) -> "Problem":
        """A copy on which a solver must run the same operations, whatever the values are."""
        blind = copy.copy(self)
        blind.policy = self.policy._replace(may_read=False)
        return blind

    @property
    def independent(self) -> Samples:
        """The pieces of the state that can be accelerated apart."""
        return OneSample() if self.policy.coupled else self.parted or self.F.samples

    @property
    def parted(self) -> PartedSamples | None:
        parts = self.policy.parts
        return PartedSamples(parts) if sum(map(bool, parts)) > 1 else None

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
            return FixedPointResidual(self.F, self.activation)
        return Sum(self.F, self.G)

    @cached_property
    def scale(self) -> float:
        """At most 1: the factor by which an operator with tiny values understates distances."""
        if isinstance(self.F, Recurrence):
            return 1.0
        return min(1.0, (self.whole if self.activation is None else self.F).diag_lipschitz) or 1.0

    @cached_property
    def margin(self) -> Tensor | float | None:
        """The least ratio of the residual to the error, in units of ``scale``; None if none is proved."""
        if self.policy.margin is not None:
            return self.policy.margin
        if self.weak or not self.proved:
            return None
        return (self.F.monotonicity + (0.0 if self.G is None else self.G.monotonicity)) / self.scale

    @property
    def steepness(self) -> float:
        """At least 1: the factor by which an operator with large values overstates distances."""
        single = self.whole if self.activation is None else self.F
        if isinstance(self.F, Recurrence) or not self.proved:
            return 1.0
        return max(1.0, single.monotonicity if single.strong else single.diag_lipschitz)

    def residual_factors(self) -> Tensor | None:
        """How much each entry of an adjoint's residual counts in its error; None if all count once.

        A unit with a small slope hides a large negative diagonal entry. ``docs/theory.md`` has the bound.
        """
        phi = self.activation
        if self.F.p != 1 or not isinstance(phi, Linearised) or phi.binary:
            return None
        return self.F.diagonal / (1 - phi.slopes * (1 - self.F.diagonal))

    @property
    def magnitude(self) -> Step:
        """How large the terms of the residual are, for ``x`` of size 1."""
        return self.whole.magnitude if self.activation is None else self.F.magnitude + self.scale

    def evaluate(self, x: Tensor) -> Evaluation:
        return Evaluation(x, self.F.image(x))

    def residual(self, x: Tensor, image: Tensor | None = None) -> Tensor:
        """``F(x) + G(x)``, or ``x − φ(x − F(x))`` if ``G`` is a subdifferential. It is zero at a solution."""
        if self.activation is None:
            value = self.F.value(x, image)
            return value if self.G is None else value + self.G(x)
        if self.scale < 0.01:  # F(x) would be lost in rounding beside x, so take a longer step
            step = 1 / self.scale
            return (x - self.activation.prox(self.F.forward_step(x, step, image), step)) * self.scale
        return x - self.activation(self.F.complement(x, image))

    def distance(self, at: Evaluation) -> Tensor:
        """For each entry, about how far it is from a solution, however ``F`` is scaled."""
        plain = self.residual(at.x, at.image).abs() / self.scale
        single = self.whole if self.activation is None else self.F
        if isinstance(self.F, Recurrence) or (steepest := single.diag_lipschitz) <= 1:
            return plain
        if self.activation is None:
            move = plain / steepest
        else:
            move = (
                at.x - self.activation.prox(self.F.forward_step(at.x, 1 / steepest, at.image), 1 / steepest)
            ).abs()
        return torch.minimum(plain, move * (steepest / single.monotonicity if single.strong else 1))

    def backward_map(self, alpha: Step) -> Map:
        """The resolvent of ``G`` for a fixed step, as a function that may overwrite its argument."""
        return (lambda z: z) if self.G is None else self.G.resolvent_map(alpha)


def checked_problem(F: Operator, G: Operator | None) -> Problem:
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
