"""The Euclidean projection onto ``μ(A) ≤ γ``."""

import math
from typing import Any

import torch
from torch import Tensor

from torch_nemo.constraints.base import Bound, Constraint, Rows, off_diagonal_sums
from torch_nemo.errors import check_number, check_square
from torch_nemo.modes import SYNCING_TAGS, compiling_to_run
from torch_nemo.norms import for_each_matrix


def project(A: Tensor, gamma: float, eta: Tensor | None = None) -> Tensor:
    """The matrix nearest to ``A``, in the Frobenius norm, with ``μ∞(A) ≤ gamma`` under the weights ``eta``.

    It is differentiable in ``A`` and ``eta``, and the rounded result is feasible when checked in float64.

    Shape: ``(*, n, n) -> (*, n, n)``, with ``eta`` of shape ``(n,)`` or ``(*, n)``.

    >>> project(torch.tensor([[1.0, 2.0], [0.0, 0.25]]), 0.5)
    tensor([[-0.2500,  0.7500],
            [ 0.0000,  0.2500]])
    """
    check_square("A", A, batched=True)
    checked = _checked_gamma(gamma)
    return for_each_matrix(lambda A, eta: Projection().apply(A, Bound(checked, eta)), A, eta)


def _checked_gamma(gamma: float) -> Tensor | float:
    """A number that is only compared and multiplied can change without a new graph being compiled."""
    if compiling_to_run() and isinstance(gamma, float) and -math.inf < gamma < math.inf:
        return torch.ones((), dtype=torch.float64, device="cpu") * gamma
    return check_number("gamma", gamma)


class Projection(Constraint):
    """The nearest feasible matrix. Each row lowers its diagonal by a ``λ``, and soft-thresholds the rest."""

    def constrain_rows(self, rows: Rows, gamma: Tensor | float, weights: Tensor | None) -> Rows:
        """Find each row's active entries without a graph, then write ``λ`` in closed form on them."""
        excess = rows.diagonal - gamma
        fixed = rows.others.detach()
        active = _active(fixed.abs(), excess.detach(), None if weights is None else weights.detach())
        normal = fixed.sign() * active if weights is None else fixed.sign() * active * weights
        violation = (normal * rows.others).sum(1, keepdim=True) + excess
        lam = (violation / ((normal * normal).sum(1, keepdim=True) + 1)).relu()
        diagonal, others = rows.diagonal - lam, torch.addcmul(rows.others * active, lam, normal, value=-1)
        if weights is None:
            return Rows(diagonal, others)
        # An entry with a huge weight is what is left of a cancellation, and the weight magnifies its
        # rounding. The diagonal is accurate, so such rows are scaled to the room that it leaves.
        room, sums = (gamma - diagonal).detach(), off_diagonal_sums(others.detach(), weights.detach())
        scale = torch.where((lam > 0) & (sums > room.clamp_min(0)), room.clamp_min(0) / sums, 1)
        return Rows(diagonal, others.detach() * scale + (others - others.detach()))


def _find_active(size: Tensor, excess: Tensor, weights: Tensor | None) -> Tensor:
    """Newton's method on ``excess − λ + Σ w max(size − λw, 0) = 0``; returns 1 where ``size ≥ λw``, else 0.

    ``λ`` only grows, so the active sets only shrink and the loop ends, whatever the entries are.
    """
    breaks, mass = (size, size) if weights is None else (size / weights, size * weights)
    squares = None if weights is None else weights * weights
    active, scratch = torch.ones_like(size), torch.empty_like(size)
    lam, count = torch.zeros_like(excess), torch.full_like(excess, size.shape[-1])
    while True:
        slope = count if squares is None else torch.mul(active, squares, out=scratch).sum(-1, keepdim=True)
        total = torch.mul(active, mass, out=scratch).sum(-1, keepdim=True)
        lam = torch.maximum(lam, total.add_(excess).div_(slope + 1))
        previous, count = count, torch.ge(breaks, lam, out=active).sum(-1, keepdim=True)
        if torch.equal(count, previous):
            return active


def _find_active_batched(info: Any, in_dims: tuple[int | None, ...], *tensors: Tensor | None) -> Any:
    stacked = [
        t if t is None else t.expand(info.batch_size, *t.shape) if dim is None else t.movedim(dim, 0)
        for t, dim in zip(tensors, in_dims, strict=True)
    ]
    return _active(*stacked), 0


# The search loops on its data. As an operator it is opaque to vmap, torch.compile and torch.export.
_NAME = "torch_nemo::active_set"
torch.library.define(_NAME, "(Tensor size, Tensor excess, Tensor? weights) -> Tensor", tags=SYNCING_TAGS)
torch.library.impl(_NAME, "default", _find_active)
torch.library.register_fake(_NAME, lambda size, excess, weights: torch.empty_like(size))
torch.library.register_vmap(_NAME, _find_active_batched)
_active = torch.ops.torch_nemo.active_set.default
