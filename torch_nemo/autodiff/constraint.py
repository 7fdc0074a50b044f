"""The derivative of a constraint that the kernel applies: in a solve's node of the graph, or in its own."""

from typing import Any

import torch
from torch import Tensor

from torch_nemo.backends import weights
from torch_nemo.backends.choice import chosen
from torch_nemo.backends.weights import Origin
from torch_nemo.constraints import Bound, Constraint
from torch_nemo.modes import has_values, transformed, vectorised


def kernel_applies(raw: Tensor, bound: Bound) -> bool:
    return has_values(raw) and not transformed() and chosen() != "torch" and weights.can_constrain(raw, bound)


def is_last_derivative(g: Tensor) -> bool:
    """Whether nothing will differentiate, map over or trace what is made from the gradient ``g``."""
    return not (torch.is_grad_enabled() or transformed() or vectorised(g)) and has_values(g)


def constrain(constraint: Constraint, raw: Tensor, bound: Bound) -> Tensor:
    """``constraint.apply(raw, bound)``, differentiable to any order."""
    if not kernel_applies(raw, bound):
        return constraint.apply(raw, bound)
    return _Constraint.apply(raw, bound.eta, constraint, bound)


class _Constraint(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, raw: Tensor, eta: Tensor | None, constraint: Constraint, bound: Bound) -> Tensor:
        weight, origin = weights.room_for(constraint, raw, bound)
        weights.run(origin.weight_job(weight))
        tensors, ctx.settings = origin.split()
        ctx.save_for_backward(weight, *tensors)
        return weight

    @staticmethod
    def backward(ctx: Any, g: Tensor) -> tuple:
        tensors = ctx.saved_tensors
        return *pull_back(Origin.joined(tensors, ctx.settings), tensors[0], g), None, None


def pull_back(origin: Origin, weight: Tensor, g: Tensor) -> list[Tensor | None]:
    """The gradients in ``raw`` and ``eta``, from the gradient ``g`` in the ``weight`` that they gave."""
    if not (is_last_derivative(g) and weights.can_constrain(g, origin.bound())):
        return _differentiable_gradients(origin.constraint, origin.raw, origin.bound(), g)
    in_raw = weights.empty_like(g)
    weights.run(origin.gradient_job(weight, g, in_raw))
    return [in_raw, eta_gradient(origin, weight, g)]


def eta_gradient(origin: Origin, weight: Tensor, g: Tensor) -> Tensor | None:
    """The gradient in a learned ``eta``. Each entry is ``η_i / η_j`` times what it would be without one."""
    if origin.eta is None or not origin.eta.requires_grad:
        return None
    flow = (g * weight).reshape(len(weight), len(weight), -1)
    return (flow.sum((1, 2)) - flow.sum((0, 2))) / origin.eta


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
