"""The derivative of a constraint that the kernel applies: in a solve's node of the graph, or in its own."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_nemo.backends import weights
from torch_nemo.backends.choice import chosen
from torch_nemo.constraints import Bound, Constraint
from torch_nemo.modes import has_values, transformed, vectorised


class Origin(NamedTuple):
    """How the kernel made a constrained weight. Autograd has not seen it, so a node must take this along."""

    raw: Tensor
    eta: Tensor | None
    #: Which rows the constraint changed.
    changed: Tensor
    constraint: Constraint
    gamma: float
    similar: bool

    def bound(self) -> Bound:
        return Bound(self.gamma, self.eta, self.similar)

    def split(self) -> tuple[tuple[Any, ...], tuple[Any, ...]]:
        """Its tensors, which a node saves after its others, and its settings."""
        return self[:3], self[3:]

    @classmethod
    def joined(cls, saved_tensors: Sequence[Any], settings: Sequence[Any]) -> "Origin":
        return cls(*saved_tensors[-3:], *settings)

    def gradients(self, weight: Tensor, g: Tensor) -> list[Tensor | None]:
        """The gradients in ``raw`` and ``eta``, from the gradient ``g`` in the ``weight`` that they gave."""
        eta, bound = self.eta, self.bound()
        if torch.is_grad_enabled() or transformed() or vectorised(g) or not weights.can_fuse(g, bound):
            return _differentiable_gradients(self.constraint, self.raw, bound, g)
        eta_gradient = None
        if eta is not None and eta.requires_grad:  # an entry is η_i / η_j times what it would be without η
            flow = (g * weight).reshape(len(eta), len(eta), -1)
            eta_gradient = (flow.sum((1, 2)) - flow.sum((0, 2))) / eta
        return [weights.raw_gradient(self.constraint, bound, weight, self.changed, g), eta_gradient]


def kernel_applies(raw: Tensor, bound: Bound) -> bool:
    return has_values(raw) and not transformed() and chosen() != "torch" and weights.can_fuse(raw, bound)


def constrain_untracked(constraint: Constraint, raw: Tensor, bound: Bound) -> tuple[Tensor, bool, Origin]:
    """The constrained weight with no graph, whether it is sparse, and its origin. The kernel must apply."""
    weight, changed, sparse = weights.constrain(constraint, raw, bound)
    return weight, sparse, Origin(raw, bound.eta, changed, constraint, bound.gamma, bound.similar)


def constrain(constraint: Constraint, raw: Tensor, bound: Bound) -> Tensor:
    """``constraint.apply(raw, bound)``, differentiable to any order."""
    if not kernel_applies(raw, bound):
        return constraint.apply(raw, bound)
    return _Constraint.apply(raw, bound.eta, constraint, bound)


class _Constraint(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, raw: Tensor, eta: Tensor | None, constraint: Constraint, bound: Bound) -> Tensor:
        weight, _, origin = constrain_untracked(constraint, raw, bound)
        tensors, ctx.settings = origin.split()
        ctx.save_for_backward(weight, *tensors)
        return weight

    @staticmethod
    def backward(ctx: Any, g: Tensor) -> tuple:
        tensors = ctx.saved_tensors
        return *Origin.joined(tensors, ctx.settings).gradients(tensors[0], g), None, None


def _differentiable_gradients(
    constraint: Constraint, raw: Tensor, bound: Bound, g: Tensor
) -> list[Tensor | None]:
    """The same gradients from torch operations, for a higher derivative."""
    inputs = [raw, bound.eta]
    varied = [tensor for tensor in inputs if tensor is not None and tensor.requires_grad]
    tracking = torch.is_grad_enabled()
    with torch.enable_grad():
        weight = constraint.apply(raw, bound)
    found = iter(torch.autograd.grad(weight, varied, g, create_graph=tracking))
    return [next(found) if tensor is not None and tensor.requires_grad else None for tensor in inputs]
