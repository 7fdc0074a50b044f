"""The projection with no ``eta`` and its first derivative, in half the operations of the general form.

``projection.py`` has that form, which is the reference, and serves all other derivatives.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torch_nemo import norms
from torch_nemo.constraints.base import Bound, room_on_diagonal, round_down
from torch_nemo.constraints.thresholds import find_thresholds
from torch_nemo.modes import gradients_of_rerun, has_values, is_jit_tracing, is_last_derivative, transformed
from torch_nemo.precision import widest_dtype


def is_plain(raw: Tensor, bound: Bound) -> bool:
    """A traced graph or ``torch.func`` could not follow this form."""
    if not has_values(raw) or transformed() or is_jit_tracing():
        return False
    return bound.eta is None and type(raw) in (Tensor, torch.nn.Parameter) and raw.dtype.itemsize >= 4


class PlainProjection(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, raw: Tensor, gamma: float, general: Callable[[Tensor], Tensor]) -> Tensor:
        A = torch.abs(raw, out=torch.empty_like(raw, memory_format=torch.contiguous_format))
        new_diagonal = norms.diagonal_view(A).zero_()
        sizes = A.flatten(1)
        diagonal = norms.diagonal(raw).to(widest_dtype(raw)).unsqueeze(1)
        thresholds = find_thresholds(sizes, diagonal - gamma, None)
        torch.sub(sizes, thresholds, out=sizes).relu_()
        # The diagonal absorbs the rounding of the other entries.
        room = room_on_diagonal(sizes.sum(1, keepdim=True, dtype=diagonal.dtype), gamma)
        bounds = diagonal - thresholds, round_down(room, raw.dtype)
        A.copysign_(raw)
        torch.minimum(*(each.view_as(new_diagonal) for each in bounds), out=new_diagonal)
        ctx.general = general
        ctx.save_for_backward(raw, A, thresholds)
        return A

    @staticmethod
    def backward(ctx: Any, g: Tensor) -> tuple:
        """A row that was moved lies on a face of the feasible set, and keeps the part of ``g`` along it."""
        raw, A, thresholds = ctx.saved_tensors
        if not is_last_derivative(g):
            return *gradients_of_rerun(ctx.general, [raw], g, [True]), None, None
        signs = A.sign()
        norms.diagonal_view(signs).fill_(1)
        normal, g = signs.flatten(1), g.flatten(1)
        along = normal * g
        across = along.sum(1, keepdim=True) / normal.count_nonzero(1).unsqueeze(1)
        along.sub_(across).mul_(normal)
        return torch.where(thresholds > 0, along, g, out=along).reshape(raw.shape), None, None
