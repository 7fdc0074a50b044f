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
def fit_start(
    simulate: Simulate, guess: Tensor, measured: Tensor, model_error: Tensor, spread: Tensor | None = None
) -> Tensor:
    """The start ``(batch, size)`` near ``guess`` whose outputs match ``measured``, which is NaN if unknown.

    It takes Gauss-Newton steps on the squared error, with a penalty for leaving the guess. The penalty takes
    the whole of a ``model_error`` to be shared by all measurements. Otherwise that error would be fitted
    into a slow unit, which would carry it for long.

    The first entries of the state may have a known ``spread``, whose rows are the independent ways in which
    their guess is usually off. Those entries move only so, and need no such caution.
    """
    known = ~measured.isnan()
    spread = guess.new_zeros(0, 0) if spread is None else spread.to(guess)
    others = torch.eye(guess.shape[1] - spread.shape[1], dtype=guess.dtype, device=guess.device)
    directions = torch.block_diag(spread, others)
    probes = torch.cat([_PROBE * directions, torch.zeros_like(guess[:1])])
    caution = known.sum(1, keepdim=True).clamp_min(1).to(measured) / _GUESS_ERROR**2
    penalty = torch.cat([caution.new_ones(len(guess), len(spread)), caution.expand(-1, len(others))], 1)
    penalty = penalty * model_error.clamp_min(1e-3) ** 2
    move, best = torch.zeros_like(penalty), guess
    least = measured.new_full((len(guess),), torch.inf)
    for _ in range(_STEPS):
        state = guess + move.to(guess) @ directions
        outputs = simulate(state[:, None] + probes).to(measured)
        errors = (measured - outputs[:, -1]).where(known, 0)
        total = errors.square().sum(1) + (penalty * move.square()).sum(1)
        best = state.where((total < least)[:, None], best)
        least = total.fmin(least)
        slopes = (outputs[:, :-1] - outputs[:, -1:]) / _PROBE * known[:, None]
        curvature = slopes @ slopes.mT + penalty.diag_embed()
        pull = slopes @ errors[..., None] - (penalty * move)[..., None]
        move = move + torch.linalg.solve_ex(curvature, pull).result[..., 0]
    return best
