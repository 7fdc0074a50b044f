"""The search inside the projection: how much each row takes from its entries."""

from typing import Any

import torch
from torch import Tensor

from torch_nemo.modes import SYNCING_TAGS, reading_pays


def find_thresholds(size: Tensor, excess: Tensor, weights: Tensor | None) -> Tensor:
    """Each row's ``λ ≥ 0`` with ``excess − λ + Σ w max(size − λw, 0) = 0``, in the dtype of ``excess``.

    Any choice of the entries that stay makes that equation linear, and its root is then at most ``λ``. So
    ``λ`` is the largest root among the choices that keep the ``k`` largest entries. That takes no loop.
    """
    if reading_pays(size):
        return _by_newton(size.to(excess.dtype), excess, weights)
    if weights is None:
        masses = size.sort(descending=True).values.cumsum(-1, dtype=excess.dtype)
        slopes = torch.arange(2, size.shape[-1] + 2, dtype=excess.dtype, device=size.device)
    else:
        order = (size / weights).argsort(descending=True)
        masses = (size * weights).gather(-1, order).cumsum(-1)
        slopes = weights.square().gather(-1, order).cumsum(-1) + 1
    return masses.add_(excess).div_(slopes).amax(-1, keepdim=True).maximum(excess).relu_()


def _by_newton(size: Tensor, excess: Tensor, weights: Tensor | None) -> Tensor:
    """It is faster than a CPU's sort. ``λ`` only grows, so the active sets only shrink and the loop ends."""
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
            return lam


def _find_active(size: Tensor, excess: Tensor, weights: Tensor | None) -> Tensor:
    """1 for the entries that stay, and else 0."""
    breaks = size if weights is None else size / weights
    return torch.ge(breaks, find_thresholds(size, excess, weights), out=torch.empty_like(size))


def _find_active_batched(info: Any, in_dims: tuple[int | None, ...], *tensors: Tensor | None) -> Any:
    stacked = [
        t if t is None else t.expand(info.batch_size, *t.shape) if dim is None else t.movedim(dim, 0)
        for t, dim in zip(tensors, in_dims, strict=True)
    ]
    return active_set(*stacked), 0


# On a CPU, the search may loop on its data. An operator hides that from vmap, compile and export.
_NAME = "torch_nemo::active_set"
torch.library.define(_NAME, "(Tensor size, Tensor excess, Tensor? weights) -> Tensor", tags=SYNCING_TAGS)
torch.library.impl(_NAME, "default", _find_active)
torch.library.register_fake(_NAME, lambda size, excess, weights: torch.empty_like(size))
torch.library.register_vmap(_NAME, _find_active_batched)
active_set = torch.ops.torch_nemo.active_set.default
