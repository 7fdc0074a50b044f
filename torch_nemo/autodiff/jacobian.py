"""Solve with the Jacobian ``H`` of a problem's residual at its zero, through the graph of one evaluation."""

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torch_nemo.activations.base import Activation, Map, Step
from torch_nemo.activations.builtin import Linearised
from torch_nemo.operators import Operator, Problem, Subdifferential
from torch_nemo.operators.problem import Policy
from torch_nemo.precision import MixedPrecision
from torch_nemo.solution import Record

#: A vector enters a float16 product with about this size, far from both ends of that format's range.
_HALF_SIZE = 16


class Constants(NamedTuple):
    """What is known of an operator, without the operator and all that its closure holds."""

    diagonal: Step
    margins: Step
    p: float
    eta: Tensor | None


class _Linearisation(Operator):
    """``w ↦ product(w) + offset``, with the constants of the operator whose Jacobian ``product`` applies."""

    affine = True

    def __init__(self, constants: Constants, product: Map, offset: Tensor | float, transposed: bool) -> None:
        self._product = product
        self._offset = offset
        self.diagonal, self.margins, self.p, self.eta = constants
        if transposed:
            self.p = 1 if self.p == math.inf else math.inf

    def __call__(self, w: Tensor) -> Tensor:
        return self._product(w) + self._offset


class JacobianFacts(NamedTuple):
    """All that the linear problems take from the original one."""

    terms: list[Constants]
    activation: Activation | None
    proved: bool
    policy: Policy

    @classmethod
    def of(cls, problem: Problem) -> "JacobianFacts":
        terms = [problem.F] if problem.G is None or problem.activation is not None else [problem.F, problem.G]
        constants = [Constants(term.diagonal, term.margins, term.p, term.eta) for term in terms]
        return cls(constants, problem.activation, problem.proved, problem.policy)

    def after(self, record: Record) -> "JacobianFacts":
        """The facts for a backward solve, given how the forward one went.

        A residual has a minimum above zero only where its Jacobian is singular. So a cell that got stuck is
        nearly singular at some samples, converged ones too. Acceleration would find their huge gradients, of
        either sign, which drown all the others. Plain steps find those only as far as the budget goes.
        """
        return self._replace(policy=self.policy.for_derivatives(accelerable=not record.stuck))


class LinearSystem(NamedTuple):
    """``Hw = −g`` or ``Hᵀw = −g`` as a problem, with ``F`` at zero, and how to read ``w`` from its zero."""

    problem: Problem
    image_at_zero: Tensor
    read: Map


def linear_system(
    facts: JacobianFacts, x: Tensor, values: Sequence[Tensor], g: Tensor, transposed: bool
) -> LinearSystem:
    """``values`` are the problem's terms at ``x``, with their graphs."""
    first, *others = (_product(value, x, transposed) for value in values)
    if facts.policy.mixed is not None:
        first = partial(mixed_product, facts.policy.mixed, first)
    G: Operator | None = None
    offset = g
    if facts.activation is not None:
        # H = I − S(I − DF). Either system comes down to w = S(w − DF w − offset), a splitting problem.
        slopes = facts.activation.derivative((x - values[0]).detach())
        G = Subdifferential.of(Linearised(facts.activation, slopes))
        offset = g if transposed else g - first(g)
    elif others:
        G = _Linearisation(facts.terms[1], others[0], 0.0, transposed)
    F = _Linearisation(facts.terms[0], first, offset, transposed)
    problem = Problem(F, G, proved=facts.proved, policy=facts.policy)
    if facts.activation is None:
        return LinearSystem(problem, offset, lambda w: w)
    return LinearSystem(problem, offset, F.complement if transposed else lambda w: w - g)


def mixed_product(mixed: MixedPrecision, product: Map, w: Tensor) -> Tensor:
    """A linear ``product`` in the caller's precision. However small or large ``w`` is, float16 can hold it.

    All samples share one factor, since a cell may mix them.
    """
    with mixed.products():
        if mixed.autocast != torch.float16 or not w.numel():
            return product(w)
        size = w.detach().abs().nan_to_num(0, 0).amax().clamp_min(torch.finfo(w.dtype).tiny * _HALF_SIZE)
        factor = (size / _HALF_SIZE).log2().floor().exp2()  # A power of two adds no rounding.
        return product(w / factor) * factor


def _product(value: Tensor, x: Tensor, transposed: bool) -> Map:
    if not value.requires_grad:
        return torch.zeros_like
    if transposed:
        return lambda w: _pull_back(value, x, w)
    with torch.enable_grad():  # w ↦ Jᵀw is linear, and its own pull-back is J
        probe = torch.zeros_like(value, requires_grad=True)
        pulled = _pull_back(value, x, probe, create_graph=True)
    return (lambda w: _pull_back(pulled, probe, w)) if pulled.requires_grad else torch.zeros_like


def _pull_back(output: Tensor, x: Tensor, w: Tensor, create_graph: bool = False) -> Tensor:
    options = {"retain_graph": True, "create_graph": create_graph, "materialize_grads": True}
    return torch.autograd.grad(output, x, w, **options)[0]
