"""The root behind the prox of any activation, with its derivatives of every order and in every mode."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torch_nemo.modes import outer_tangents

Map = Callable[[Tensor], Tensor]


def find_preimage(phi: Map, derivative: Map, z: Tensor, alpha: Tensor | float) -> Tensor:
    """The ``v`` with ``αv + (1 − α) φ(v) = z``. It is differentiable in ``z`` and ``alpha``."""
    step = alpha.to(z) if isinstance(alpha, Tensor) else z.new_full((), alpha)
    return _Preimage.apply(*torch.broadcast_tensors(z, step), phi, derivative)


def _newton(z: Tensor, step: Tensor, phi: Map, derivative: Map) -> Tensor:
    """Newton's method inside a shrinking bracket."""
    v, rest, eps = z.clone(), 1 - step, torch.finfo(z.dtype).eps
    # The left side grows at a rate between α and 1, which brackets the root.
    far = v - 2 * rest * (phi(v) - v) / step.clamp_max(1)
    low, high, last = torch.minimum(v, far), torch.maximum(v, far), 2 * (far - v).abs()
    for _ in range(200):
        linear, curved = step * v, rest * phi(v)
        error = linear + curved - z
        move = error / (step + rest * derivative(v))
        low, high = torch.where(error < 0, v, low), torch.where(error > 0, v, high)
        busy = (error.abs() > eps * (linear.abs() + curved.abs())) & (high - low > eps * v.abs())
        busy &= move.abs() > eps * v.abs()
        if not busy.any():
            break
        trusted = (v - move >= low) & (v - move <= high) & (move.abs() <= last / 2)
        move = torch.where(trusted, move, v - (low + high) / 2)
        v, last = torch.where(busy, v - move, v), torch.where(trusted, move.abs(), high - low)
    return v


class _Preimage(torch.autograd.Function):
    """``(α + (1 − α) φ′(v)) dv = dz + (φ(v) − v) dα``, for ``z`` and ``α`` of one shape.

    The rules are written in terms of the output ``v``, so differentiating them applies them again.
    """

    @staticmethod
    def forward(z: Tensor, step: Tensor, phi: Map, derivative: Map) -> Tensor:
        return _newton(z.detach(), step.detach(), phi, derivative)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple, output: Tensor) -> None:
        _, step, ctx.phi, ctx.derivative = inputs
        ctx.save_for_backward(output, step)
        ctx.save_for_forward(output, step)

    @staticmethod
    def backward(ctx: Any, g: Tensor) -> tuple:
        v, step = ctx.saved_tensors
        z_grad = g / (step + (1 - step) * ctx.derivative(v))
        step_grad = z_grad * (ctx.phi(v) - v) if ctx.needs_input_grad[1] else None
        return z_grad, step_grad, None, None

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor) -> Tensor:
        d_z, d_step = tangents[:2]
        with outer_tangents(ctx.saved_tensors) as (v, step):
            return (d_z + (ctx.phi(v) - v) * d_step) / (step + (1 - step) * ctx.derivative(v))

    @staticmethod
    def vmap(info: Any, in_dims: tuple, *inputs: Any) -> tuple[Tensor, int]:
        z, step = (
            tensor.expand(info.batch_size, *tensor.shape) if dim is None else tensor.movedim(dim, 0)
            for tensor, dim in zip(inputs[:2], in_dims[:2], strict=True)
        )
        return _Preimage.apply(z, step, *inputs[2:]), 0
