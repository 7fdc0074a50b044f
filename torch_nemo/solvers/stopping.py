"""The stopping rule, which is the same for every solver. ``docs/solvers.md`` states it.

A sample has converged when its relative residual is within its limit. If rounding keeps it above that, it
may still pass, but only once it has stopped improving, and only if it is close to the solution.
"""

import copy
import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_nemo.operators.problem import Evaluation, Problem
from torch_nemo.solvers.base import Solver
from torch_nemo.solvers.limits import PATIENCE, limits
from torch_nemo.solvers.residuals import ResidualMeter, Residuals


def with_tolerance(solver: Solver, tol: float) -> Solver:
    changed = copy.copy(solver)  # a user's solver need not be a dataclass that `replace` can rebuild
    object.__setattr__(changed, "tol", tol)
    return changed


class Check(NamedTuple):
    """The verdict on one iterate. The tensors have one entry for each sample."""

    #: The residual in the plain ℓ∞ norm.
    residual: Tensor
    #: The residual over the sample's size, in the norm where that is worst.
    relative: Tensor
    #: The residual in the plain ℓ1 norm, for a cell.
    total: Tensor | None
    #: The relative residual over its limit: a sample has converged at 1 or below.
    excess: Tensor
    #: The largest ``excess`` among the samples that more steps could help.
    worst: float = math.inf
    #: Whether every sample has converged, and whether none has.
    passed: bool = False
    none_passed: bool = False
    #: The samples that more steps would not help; None before there is any.
    stalled: Tensor | None = None

    def summarised(self, stalled: Tensor | None = None) -> "Check":
        """The check with its verdict on the whole batch. ``worst`` leaves out the hopeless samples."""
        least, most = torch.stack(self.excess.aminmax()).tolist() if self.excess.numel() else (0.0, 0.0)
        worst = most
        if stalled is not None or not math.isfinite(most):
            hopeless = ~self.residual.isfinite() if stalled is None else ~self.residual.isfinite() | stalled
            worst = self.excess.masked_fill(hopeless, 0).max().item()
        return self._replace(worst=worst, passed=most <= 1, none_passed=least > 1, stalled=stalled)


class Progress:
    """Each sample's best residual so far, and the step that reached it."""

    def __init__(self, residual: Tensor, steps: int) -> None:
        self._best, self._reached = residual, torch.full_like(residual, steps)

    def stalled(self, residual: Tensor, steps: int) -> Tensor:
        """Note a residual, and say which samples have stalled."""
        self._reached = self._reached.masked_fill(residual < self._best, steps)
        self._best = torch.minimum(self._best, residual)
        return self._reached <= steps - max(PATIENCE, steps / 5)


class StoppingRule:
    """Judges the iterates of one solve. It watches for stalls only once the solve has slowed down."""

    def __init__(self, problem: Problem, start: Evaluation, warm: bool, tol: float | None) -> None:
        self._problem, self._samples = problem, problem.F.samples
        self._limits = limits(tol, problem.margin, start.x.dtype)
        self._limit = self._limits.residual * problem.scale
        self._eps = torch.finfo(start.x.dtype).eps
        self._meter = ResidualMeter(problem, start, self._limits.least_size)
        self._warm_start = start.x if warm else None
        self._progress: Progress | None = None
        #: The worst excess at the last check. A start at zero has a residual as large as the solution.
        self.worst = math.inf if warm else 1 / self._limit

    def check(self, at: Evaluation, steps: int, last: bool) -> Check:
        found = self._meter.measure(at)
        check = Check(found.largest, found.relative, found.total, found.relative / self._limit).summarised()
        if check.worst > 1 and (last or self._progress is not None or check.worst > self.worst / 2):
            check = self._allow_for_rounding(at, found, check, steps, last)
        self.worst = check.worst
        return check

    def _allow_for_rounding(
        self, at: Evaluation, found: Residuals, check: Check, steps: int, last: bool
    ) -> Check:
        if self._progress is None:
            self._progress = self._start_watching(found, steps)
        stalled = self._progress.stalled(found.relative, steps)
        if last:  # no step could improve on the rounding of x itself
            stalled = stalled | (found.largest <= self._limits.rounding * self._problem.scale * found.size)
        stalled = stalled & (check.excess > 1)
        if not stalled.any():
            return check
        stalled = stalled & self._is_rounding(found)
        close = self._is_close(at, found)
        check = check._replace(excess=check.excess.masked_fill(stalled & close, 0))
        # With no guarantee, a residual may rise and fall, so `best.py` waits longer before it gives up.
        return check.summarised(stalled & ~close if self._problem.proved else None)

    def _is_rounding(self, found: Residuals) -> Tensor:
        """Whether rounding can explain all of the residual that is above the limit."""
        explained = self._samples.largest(found.entries / self._allowance) <= found.size
        if found.in_other_norms is None:
            return explained
        return explained & (found.in_other_norms <= self._allowance.max().clamp_min(self._limits.excusable))

    def _is_close(self, at: Evaluation, found: Residuals) -> Tensor:
        """Whether the residual is small enough to be excused."""
        distance, size = self._samples.largest(self._problem.distance(at)), found.size
        if self._meter.most_size is not None:
            distance, size = distance.maximum(self._eps * size), size.minimum(self._meter.most_size)
        close = distance <= self._limits.excusable * size
        if found.in_other_norms is None:
            return close
        steepness = self._problem.scale * self._problem.steepness
        return close & (found.in_other_norms <= self._limits.excusable * steepness)

    def _start_watching(self, found: Residuals, steps: int) -> Progress:
        magnitude = torch.as_tensor(self._problem.magnitude, device=found.entries.device).to(found.entries)
        #: For each unit, the relative residual that is no cause for concern.
        self._allowance = (self._limits.rounding * magnitude).clamp_min(self._limit)
        if self._warm_start is not None:
            # A solution at zero has no size of its own, so it is measured against the start's rounding.
            at_zero = self._samples.size(self._problem.residual(torch.zeros_like(self._warm_start))) == 0
            share = min(1.0, self._eps * self._problem.scale / self._limit)
            least = self._samples.size(self._warm_start) * at_zero * share
            self._meter.least_size = least.clamp_min(self._limits.least_size)
        return Progress(found.relative, steps)
