"""A constraint as a step of a layer's graph: in one native pass if possible, or in torch operations."""

from typing import Any

import torch
from torch import Tensor

from torch_nemo.backends import weights
from torch_nemo.backends.choice import chosen
from torch_nemo.constraints import Bound, Constraint
from torch_nemo.modes import has_values, transformed, vectorised


def constrain(constraint: Constraint, raw: Tensor, bound: Bound) -> tuple[Tensor, bool]:
    """``constraint.apply(raw, bound)``, differentiable to any order, and whether the result is sparse."""
    if not has_values(raw) or transformed() or chosen() == "torch" or not weights.can_fuse(raw, bound):
        return constraint.apply(raw, bound), False
    return _FusedConstraint.apply(raw, bound.eta, constraint, bound)


class _FusedConstraint(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, raw: Tensor, eta: Tensor | None, constraint: Constraint, bound: Bound) -> tuple:
        weight, changed, sparse = weights.constrain(constraint, raw, bound)
        ctx.constraint, ctx.gamma, ctx.similar = constraint, bound.gamma, bound.similar
        ctx.save_for_backward(raw, eta, weight, changed)
        return weight, sparse

    @staticmethod
    def backward(ctx: Any, g: Tensor, unused: None) -> tuple:
        raw, eta, weight, changed = ctx.saved_tensors
        bound = Bound(ctx.gamma, eta, ctx.similar)
        if torch.is_grad_enabled() or transformed() or vectorised(g) or not weights.can_fuse(g, bound):
            return *_differentiable_gradients(ctx.constraint, raw, bound, g), None, None
        eta_gradient = None
        if ctx.needs_input_grad[1]:  # an entry is η_i / η_j times what it would be with no weights
            flow = (g * weight).reshape(len(eta), len(eta), -1)
            eta_gradient = (flow.sum((1, 2)) - flow.sum((0, 2))) / eta
        return weights.raw_gradient(ctx.constraint, bound, weight, changed, g), eta_gradient, None, None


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
