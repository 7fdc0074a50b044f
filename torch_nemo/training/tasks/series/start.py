"""Fit the state at which a simulation starts to the outputs that were measured in its first rows."""

from collections.abc import Callable

import torch
from torch import Tensor

#: The size of the differences that give the outputs' slopes in the state.
_PROBE = 0.01
_STEPS = 4
#: About how far a guessed state may be off in each unit.
_GUESS_ERROR = 0.3

#: From starts ``(batch, tries, size)`` to the outputs ``(batch, tries, values)``, in the order of time.
Simulate = Callable[[Tensor], Tensor]


@torch.no_grad()
def fit_start(simulate: Simulate, guess: Tensor, measured: Tensor, model_error: Tensor) -> Tensor:
    """The start ``(batch, size)`` near ``guess`` whose outputs match ``measured``, which is NaN if unknown.

    It takes Gauss-Newton steps on the squared error, with a penalty for leaving the guess. The penalty takes
    the whole of a ``model_error`` to be shared by all measurements. Otherwise that error would be fitted
    into a slow unit, which would carry it for long.
    """
    known, size = ~measured.isnan(), guess.shape[1]
    penalty = known.sum(1).clamp_min(1) * (model_error.clamp_min(1e-3) / _GUESS_ERROR) ** 2
    identity = torch.eye(size + 1, size, dtype=guess.dtype, device=guess.device)
    state, best, least = guess, guess, torch.full_like(penalty, torch.inf)
    for _ in range(_STEPS):
        outputs, move = (
            simulate(state[:, None] + _PROBE * identity).to(measured),
            (state - guess).to(measured),
        )
        errors = (measured - outputs[:, -1]).where(known, 0)
        total = errors.square().sum(1) + penalty * move.square().sum(1)
        best, least = state.where((total < least)[:, None], best), total.fmin(least)
        slopes = (outputs[:, :-1] - outputs[:, -1:]) / _PROBE * known[:, None]
        curvature = slopes @ slopes.mT + penalty[:, None, None] * identity[:-1]
        pull = slopes @ errors[..., None] - penalty[:, None, None] * move[..., None]
        state = state + torch.linalg.solve_ex(curvature, pull).result[..., 0].to(state)
    return best
