"""One step of the recurrent network in time. ``docs/theory.md`` proves that it contracts for every ``dt``.

A step's **coefficients** have the shape ``(*, 1, n)`` for plain units, and hold the gain ``α``. For
oscillating units they are ``(*, 3, n)``: the gain ``1 − |λ|``, then ``Re λ − 1`` and ``Im λ``. They give
the change of the state, and not its new value, so a step far shorter than ``τ`` keeps its digits.
"""

import torch
from torch import Tensor

from torch_nemo.activations import Activation


def plain_coefficients(dt: Tensor | float, tau: Tensor, diagonal: Tensor) -> Tensor:
    """``dt`` is a number or has the shape ``(*, 1)``. ``diagonal`` is that of ``A``."""
    slowing = diagonal.clamp_max(0) - 1
    return ((slowing / tau * dt).expm1() / slowing).unsqueeze(-2)


def oscillating_coefficients(dt: Tensor | float, tau: Tensor, omega: Tensor) -> Tensor:
    """``dt`` is a number or has the shape ``(*, 1)``."""
    decay = (-dt / tau).expm1()
    angle = (omega * dt).clamp_max(torch.finfo(omega.dtype).max)
    modulus = decay + 1
    shrink = torch.addcmul(decay, modulus, (angle / 2).sin().square(), value=-2)
    return torch.stack([-decay, shrink, modulus * angle.sin()], -2)


def step(A: Tensor, phi: Activation, state: Tensor, c: Tensor, coefficients: Tensor) -> Tensor:
    """The state ``(batch, size)`` after an input whose term is ``c = Bu + b``."""
    if coefficients.shape[-2] == 1:
        return state + coefficients[..., 0, :] * (phi(c + state @ A.T) - state)
    (x, y), (gain, shrink, turn) = state.chunk(2, -1), coefficients.unbind(-2)
    change = shrink * x - turn * y + gain * phi(c + x @ A.T)
    return torch.cat([x + change, y + (shrink * y + turn * x)], -1)


def input_term(u: Tensor, B: Tensor, b: Tensor | None) -> Tensor:
    """``Bu + b``, with NaN in the place of infinity, which a bounded activation would hide."""
    c = torch.nn.functional.linear(u, B, b)
    return c + (c - c).detach()
