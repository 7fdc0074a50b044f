"""The kernel's work on weights: the constraints, their gradients, and the gradient of a sparse matrix."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_nemo.backends.native import library
from torch_nemo.backends.native.library import address, readable
from torch_nemo.constraints import Bound, Constraint, Projection


class Constrained(NamedTuple):
    weight: Tensor
    #: ``(n,)``: the rows that were infeasible.
    changed: Tensor
    #: Whether few entries are not zero, and no gradient in the zeros gets through to the raw weights.
    sparse: bool


def obstacle(raw: Tensor, bound: Bound) -> str | None:
    n, eta = raw.shape[0], bound.eta
    if raw.dim() < 2 or raw.shape[1] != n or raw.numel() == 0 or (eta is not None and eta.shape != (n,)):
        return "the shapes of the weights do not fit together"
    if eta is not None and eta.requires_grad and not bound.similar:
        return "it does not differentiate the projection in its weights"
    return library.obstacle(raw, eta)


def _run(constraint: Constraint, bound: Bound, weight: Tensor, changed: Tensor, **job: Any) -> int:
    eta = None if bound.eta is None else readable(bound.eta)
    return library.kernel.constrain(
        library.machine.settings(weight),
        eta=address(eta),
        n=weight.shape[0],
        taps=math.prod(weight.shape[2:]),
        shrink=isinstance(constraint, Projection),
        similar=bound.similar,
        weight=address(weight),
        changed=address(changed),
        **job,
    )


def constrain(constraint: Constraint, raw: Tensor, bound: Bound) -> Constrained:
    """``constraint.apply``, with no graph."""
    raw = readable(raw)
    weight, changed = torch.empty_like(raw), raw.new_empty(raw.shape[0], dtype=torch.bool)
    live = _run(constraint, bound, weight, changed, raw=address(raw), gamma=bound.gamma)
    return Constrained(weight, changed, sparse=0 <= live <= raw.numel() / 4)


def raw_gradient(constraint: Constraint, bound: Bound, weight: Tensor, changed: Tensor, g: Tensor) -> Tensor:
    """The gradient in the raw weights, from that in the constrained ones."""
    weight, changed, g = readable(weight), readable(changed), readable(g)
    gradient = torch.empty_like(g)
    _run(constraint, bound, weight, changed, weight_gradient=address(g), raw_gradient=address(gradient))
    return gradient


def log_norm_bound(matrix: Tensor) -> float:
    """``μ∞(matrix)`` in the plain norm, rounded up; inf if an entry is not finite."""
    matrix = readable(matrix)
    return library.kernel.log_norm(
        library.machine.settings(matrix), matrix=address(matrix), n=matrix.shape[0]
    )


def sparse_outer(weight: Tensor, w: Tensor, x: Tensor) -> Tensor:
    """``wᵀx`` on the diagonal and where ``weight`` is not zero, and zero elsewhere."""
    weight, w, x = readable(weight), readable(w), readable(x)
    gradient = torch.empty_like(weight)
    library.kernel.outer(
        library.machine.settings(weight),
        weight=address(weight),
        w=address(w),
        x=address(x),
        n=weight.shape[0],
        batch=x.shape[0],
        gradient=address(gradient),
    )
    return gradient
