"""One step of the recurrent network in time. ``docs/theory.md`` proves that it contracts for every ``dt``.

A step's **coefficients** have the shape ``(*, 1, n)`` for plain units, and hold the gain ``α``. For
oscillating units they are ``(*, 3, n)``: the gain ``1 − |λ|``, then ``Re λ − 1`` and ``Im λ``. They give
the change of the state, and not its new value, so a step far shorter than ``τ`` keeps its digits.
"""

import warnings

import torch
from torch import Tensor

from torch_nemo.activations import Activation
from torch_nemo.errors import ConvergenceWarning
from torch_nemo.modes import has_values, transformed

#: A run warns if its roundings can add up to this share of a unit's state.
_MOST_DRIFT = 0.01
#: A run with fewer steps cannot drift so far, even in float32. A longer one is judged in blocks of steps.
_LONG_RUN = 10_000
_BLOCK = 1000


def plain_coefficients(dt: Tensor | float, tau: Tensor, diagonal: Tensor) -> Tensor:
    """``dt`` is a number or has the shape ``(*, 1)``. ``diagonal`` is that of ``A``."""
    slowing = diagonal.clamp_max(0) - 1
    return ((slowing / tau * dt).expm1() / slowing).unsqueeze(-2)


def oscillating_coefficients(dt: Tensor | float, tau: Tensor, omega: Tensor) -> Tensor:
    """``dt`` is a number or has the shape ``(*, 1)``."""
    decay = (-dt / tau).expm1()
    angle = (omega * dt).clamp_max(torch.finfo(omega.dtype).max)
    half_sine = (angle / 2).sin()
    damped = decay - _missing_damping(decay.detach(), half_sine.detach())
    modulus = damped + 1
    shrink = torch.addcmul(damped, modulus, half_sine.square(), value=-2)
    return torch.stack([-decay, shrink, modulus * angle.sin()], -2)


def _missing_damping(decay: Tensor, half_sine: Tensor) -> Tensor:
    """What ``|λ|`` must lose so that rounding cannot make an oscillator grow. It is 0 up to ``τ = 10⁶ dt``.

    Storing the state can add half an ``eps``, and the errors of ``λ`` and of its products grow with the turn.
    The very smallest turns, as for ``dt = 0``, never add up to a rounding of the modulus.
    """
    eps = torch.finfo(decay.dtype).eps
    turn = half_sine.abs()
    needed = (eps / 2 + 6 * eps * turn) * (turn > eps**1.5 / 8)
    return (needed + decay).clamp_min(0)


def step(A: Tensor, phi: Activation, state: Tensor, c: Tensor, coefficients: Tensor) -> Tensor:
    """The state ``(batch, size)`` after an input whose term is ``c = Bu + b``."""
    if coefficients.shape[-2] == 1:
        return state + coefficients[..., 0, :] * (phi(c + state @ A.T) - state)
    x, y = state.chunk(2, -1)
    gain, shrink, turn = coefficients.unbind(-2)
    change = shrink * x - turn * y + gain * phi(c + x @ A.T)
    return torch.cat([x + change, y + (shrink * y + turn * x)], -1)


def input_term(u: Tensor, B: Tensor, b: Tensor | None) -> Tensor:
    """``Bu + b``, with NaN in the place of infinity, which a bounded activation would hide."""
    c = torch.nn.functional.linear(u, B, b)
    return c + (c - c).detach()


def warn_of_drift(
    u: Tensor, dt: Tensor | float, A: Tensor, log_tau: Tensor, log_omega: Tensor | None
) -> None:
    """Warn if the dtype of ``A`` cannot follow a run over ``u``, whose first dimension is the time.

    Each step rounds the state, and a unit remembers those roundings for as long as it remembers anything.
    """
    if not has_values(u) or len(u) < _LONG_RUN or transformed():
        return
    steps = dt.detach() if isinstance(dt, Tensor) else A.new_full((), dt)
    steps = (steps if steps.dim() else steps.expand(len(u), 1, 1)).movedim(0, -1)
    blocks = torch.nn.functional.pad(steps, (0, -len(u) % _BLOCK)).unflatten(-1, (-1, _BLOCK))
    durations = blocks.sum(-1)
    counts = blocks.sign().sum(-1)
    if not counts.numel():
        return
    memory = log_tau.detach().to(A.dtype).exp()
    added = memory.new_zeros(())
    if log_omega is None:
        memory = memory / (1 - A.detach().diagonal().clamp_min(0))
    else:
        shortest = (durations / counts).where(counts > 0, torch.inf).min()
        half_sine = (log_omega.detach().to(A.dtype).exp() * shortest / 2).sin()
        added = _missing_damping(-shortest / memory, half_sine).max()
    # One transfer brings all that is left to the CPU, which has float64.
    found = [memory.nan_to_num(0).max(), added, durations, counts]
    joined = torch.cat([each.flatten() for each in found]).cpu().double()
    longest, damping = joined[:2].tolist()
    remembered = _most_steps_within(longest, *joined[2:].view(2, *counts.shape))
    rounding = torch.finfo(A.dtype).eps / 2 + damping
    if remembered * rounding > _MOST_DRIFT:
        warnings.warn(
            f"ContractingRNN cannot follow this run in {A.dtype}. Its slowest unit remembers about "
            f"{remembered:,} steps, whose roundings can add up to {min(remembered * rounding, 1):.0%} of its "
            "state. Use float64, longer steps dt, or shorter time constants.",
            ConvergenceWarning,
            stacklevel=2,
        )


def _most_steps_within(time: float, durations: Tensor, counts: Tensor) -> int:
    """The most steps that a sequence takes within ``time``. Its blocks lie along the last dimension."""
    ends = durations.cumsum(-1)
    totals = counts.cumsum(-1)
    firsts = torch.searchsorted(ends, ends - time)
    return int((totals - totals.gather(-1, firsts)).max())
