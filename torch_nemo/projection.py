"""Maps onto the set ``μ(A) ≤ γ``, for matrices and for kernels."""

from typing import Any

import torch
from torch import Tensor

from torch_nemo.errors import check_number, check_square
from torch_nemo.norms import as_eta, diagonal_index, ratios


def project(A: Tensor, gamma: float, eta: Tensor | None = None) -> Tensor:
    """The matrix nearest to ``A``, in the Frobenius norm, with ``μ∞(A) ≤ gamma`` under the weights ``eta``.

    It is differentiable in ``A`` and ``eta``, and the rounded result is feasible when checked in float64.

    >>> project(torch.tensor([[1.0, 2.0], [0.0, 0.25]]), 0.5)
    tensor([[-0.2500,  0.7500],
            [ 0.0000,  0.2500]])
    """
    check_square("A", A)
    gamma = check_number("gamma", gamma)
    eta = None if eta is None else as_eta(eta, len(A)).to(A.device)
    return constrain(A, gamma, eta)


def constrain(
    raw: Tensor, gamma: float, eta: Tensor | None = None, *, shrink: bool = True, similar: bool = False
) -> Tensor:
    """Make ``raw`` feasible by lowering its diagonal to ``γ − r_i`` where it is above that.

    With ``shrink``, the other entries are soft-thresholded first, which makes this the projection.
    With ``similar``, they are shrunk in the plain norm and then mapped to ``[η] Ã [η]⁻¹``.
    """
    index = diagonal_index(raw)
    rows = raw.flatten(1)
    d, off = rows.gather(1, index), rows.scatter(1, index, 0.0)
    weights = None if eta is None else ratios(raw, eta.double())
    if shrink:
        off = _soft_threshold(off, d, gamma, None if similar else weights)
    if similar and weights is not None:
        off = off / weights.to(off.dtype)
    size = off.abs() if weights is None else off.abs() * weights
    r = size.sum(1, keepdim=True, dtype=torch.float64)
    # The diagonal absorbs the rounding: that of the sum, and that of the cast back.
    limit = torch.rsub(r, gamma, alpha=1 + 8 * torch.finfo(torch.float64).eps)
    limit = torch.sub(limit, limit.detach().abs(), alpha=torch.finfo(raw.dtype).eps)
    return off.scatter(1, index, torch.minimum(d, limit.to(raw.dtype))).view(raw.shape)


def _soft_threshold(off: Tensor, d: Tensor, gamma: float, weights: Tensor | None) -> Tensor:
    """Find each row's active entries without a graph, then write ``λ`` in closed form on them."""
    dtype, work = off.dtype, torch.promote_types(off.dtype, torch.float32)
    off, excess = off.to(work), d.to(work) - gamma
    weights = None if weights is None else weights.to(work)
    fixed = off.detach()
    active = _active(fixed.abs(), excess.detach(), None if weights is None else weights.detach())
    normal = fixed.sign() * active
    if weights is not None:
        normal = normal * weights
    lam = ((normal * off).sum(1, keepdim=True) + excess) / ((normal * normal).sum(1, keepdim=True) + 1)
    return torch.addcmul(off * active, lam.relu(), normal, value=-1).to(dtype)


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
torch.library.define(_NAME, "(Tensor size, Tensor excess, Tensor? weights) -> Tensor")
torch.library.impl(_NAME, "default", _find_active)
torch.library.register_fake(_NAME, lambda size, excess, weights: torch.empty_like(size))
torch.library.register_vmap(_NAME, _find_active_batched)
_active = torch.ops.torch_nemo.active_set.default
