"""The Euclidean projection onto ``‖A‖ ≤ γ``, in which the diagonal counts by its size too."""

import torch
from torch import Tensor

from torch_nemo.constraints.base import Bound, Constraint
from torch_nemo.norms import ratios
from torch_nemo.precision import widest_dtype


class BallProjection(Constraint):
    """The nearest matrix with ``Σ_j |a_ij| η_j / η_i ≤ γ`` in each row. It soft-thresholds every entry."""

    measure = "‖A‖"

    def apply(self, raw: Tensor, bound: Bound) -> Tensor:
        wide = widest_dtype(raw)
        rows = raw.to(wide)
        scales = torch.ones_like(rows) if bound.eta is None else ratios(raw, bound.eta.to(wide))
        weights = torch.ones_like(rows) if bound.learns_eta else scales
        # The radius leaves room for the rounding of the sums, and of the entries as they are stored.
        radius = bound.gamma * (1 - torch.finfo(raw.dtype).eps - (len(raw) + 8) * torch.finfo(wide).eps)
        # Keeping the k largest entries of a row would take one threshold for each k. The largest is right.
        sizes = rows.abs()
        order = (sizes / weights).argsort(1, descending=True)
        masses, squares = (part.gather(1, order).cumsum(1) for part in (sizes * weights, weights**2))
        threshold = ((masses - radius) / squares).amax(1, keepdim=True)
        left = (sizes - threshold * weights).relu()
        shrunk = rows.detach().sign() * left
        # What is left of a huge entry has a large rounding error, which must not carry the row outside.
        sums = (left * weights).sum(1, keepdim=True).detach()
        shrunk = shrunk.detach() * torch.where(sums > radius, radius / sums, 1) + (shrunk - shrunk.detach())
        rows = rows.where(threshold <= 0, shrunk)
        return (rows / scales if bound.learns_eta else rows).to(raw.dtype)

    def excess(self, A: Tensor, bound: Bound) -> Tensor:
        return super().excess(A.abs(), bound)
