"""What every constraint does: apply itself with exact feasibility, check a matrix, and be inverted."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_nemo.norms import diagonal_index, ratios
from torch_nemo.precision import widest_dtype


class Bound(NamedTuple):
    """The set ``μ(A) ≤ gamma`` under the weights ``eta``, and how raw weights stand for a member of it."""

    #: A float; in a compiled graph, a tensor with no dimensions if it changes between calls.
    gamma: Any
    eta: Tensor | None = None
    #: Whether the raw weights are constrained in the plain norm, and then mapped to ``[η] Ã [η]⁻¹``.
    learns_eta: bool = False


class Rows(NamedTuple):
    """A matrix or a flattened kernel, taken apart."""

    #: ``(n, 1)``.
    diagonal: Tensor
    #: ``(n, entries)``, with zeros in the diagonal's places.
    others: Tensor


class Constraint:
    """A differentiable map from raw weights onto a :class:`Bound`. Feasible raw weights are not shrunk."""

    #: What is held to at most ``gamma``, for messages.
    measure = "μ(A)"

    def constrain_rows(self, rows: Rows, gamma: Tensor | float, weights: Tensor | None) -> Rows:
        """Feasible rows, up to rounding. ``weights`` holds ``η_j / η_i`` for each entry."""
        raise NotImplementedError

    def apply(self, raw: Tensor, bound: Bound) -> Tensor:
        """The constrained weights. As they are stored, they are feasible in exact arithmetic."""
        wide, index = widest_dtype(raw), diagonal_index(raw)
        weights = None if bound.eta is None else ratios(raw, bound.eta.to(wide))
        rows = _take_apart(raw.to(wide), index)
        diagonal, others = self.constrain_rows(rows, bound.gamma, None if bound.learns_eta else weights)
        if bound.learns_eta and weights is not None:
            others = others / weights
        diagonal, others = diagonal.to(raw.dtype), others.to(raw.dtype)
        # The diagonal absorbs the rounding. That changes its value, and not its derivatives.
        sums = off_diagonal_sums(others.detach().to(wide), None if weights is None else weights.detach())
        room = room_on_diagonal(sums, bound.gamma)
        lowered = torch.minimum(diagonal.detach(), round_down(room, raw.dtype))
        return others.scatter(1, index, lowered + (diagonal - diagonal.detach())).view(raw.shape)

    def excess(self, A: Tensor, bound: Bound) -> Tensor:
        """How far each row of ``A`` is outside the bound, beyond what rounding its entries explains."""
        wide = widest_dtype(A)
        diagonal, others = _take_apart(A.to(wide), diagonal_index(A))
        sums = off_diagonal_sums(others, None if bound.eta is None else ratios(A, bound.eta.to(wide)))
        room = room_on_diagonal(sums, bound.gamma)
        return (diagonal - room - 16 * torch.finfo(A.dtype).eps * (room.abs() + abs(bound.gamma)))[:, 0]

    def invert(self, A: Tensor, bound: Bound) -> Tensor:
        """Raw weights that :meth:`apply` turns into ``A``, which must be feasible."""
        excess = self.excess(A, bound).max().item()
        if not excess <= 0:
            raise ValueError(
                f"A must be finite, with {self.measure} ≤ gamma = {bound.gamma:g} under the layer's eta; "
                f"got {bound.gamma + excess:.6g}. Put the matrix into raw_A to have it constrained."
            )
        if bound.learns_eta and bound.eta is not None:
            return (A.flatten(1) * ratios(A, bound.eta)).view(A.shape)
        return A


def off_diagonal_sums(others: Tensor, weights: Tensor | None) -> Tensor:
    """``r_i``, as a column."""
    return (others.abs() if weights is None else others.abs() * weights).sum(1, keepdim=True)


def _take_apart(A: Tensor, index: Tensor) -> Rows:
    flat = A.flatten(1)
    return Rows(flat.gather(1, index), flat.scatter(1, index, 0.0))


def room_on_diagonal(sums: Tensor, gamma: Any) -> Tensor:
    """A number just below ``γ − r_i``, by the rounding of the sum."""
    eps = torch.finfo(sums.dtype).eps
    if isinstance(gamma, Tensor):
        return gamma - sums - eps * (8 * sums + abs(gamma) * sums.sign())
    return torch.rsub(sums, gamma, alpha=1 + 8 * eps).sub(sums.sign(), alpha=eps * abs(gamma))


def round_down(values: Tensor, dtype: torch.dtype) -> Tensor:
    nearest = values.to(dtype)
    return nearest.where(nearest <= values, torch.nextafter(nearest, torch.full_like(nearest, -torch.inf)))
