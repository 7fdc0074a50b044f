"""The Euclidean projection onto ``μ(A) ≤ γ``."""

import math
from functools import partial

import torch
from torch import Tensor

from torch_nemo.constraints.base import Bound, Constraint, Rows, off_diagonal_sums
from torch_nemo.constraints.plain import PlainProjection, is_plain
from torch_nemo.constraints.thresholds import active_set
from torch_nemo.errors import check_number, check_square
from torch_nemo.modes import compiling_to_run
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

    def apply(self, raw: Tensor, bound: Bound) -> Tensor:
        general = partial(Constraint.apply, self, bound=bound)
        return PlainProjection.apply(raw, bound.gamma, general) if is_plain(raw, bound) else general(raw)

    def constrain_rows(self, rows: Rows, gamma: Tensor | float, weights: Tensor | None) -> Rows:
        """Find each row's active entries without a graph, then write ``λ`` in closed form on them."""
        excess = rows.diagonal - gamma
        fixed = rows.others.detach()
        active = active_set(fixed.abs(), excess.detach(), None if weights is None else weights.detach())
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
