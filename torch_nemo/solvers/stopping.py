"""The stopping rule, which is the same for every solver. ``docs/solvers.md`` states it.

A sample has converged when its residual is at most ``tol`` times its size. If rounding keeps it above that,
it may still pass, but only once it has stopped improving, and only if it is close to the solution.
"""

import copy
import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_nemo.operators.problem import Evaluation, Problem
from torch_nemo.solvers.base import Solver

#: How many roundings of its largest terms a residual is allowed.
ROUNDINGS = 4
#: The largest distance, relative to the solution's size, that rounding can excuse.
EXCUSABLE = 2e-4
#: A sample has stalled when its best residual is this many steps old, and a fifth of all its steps.
PATIENCE = 8


def tolerance(tol: float | None, dtype: torch.dtype) -> float:
    """The tolerance in force for a solver's ``tol``."""
    if tol is None:
        return 1e-10 if dtype == torch.float64 else 1e-4
    return max(tol, torch.finfo(dtype).eps / 8)


def with_tolerance(solver: Solver, tol: float) -> Solver:
    changed = copy.copy(solver)  # a user's solver need not be a dataclass that `replace` can rebuild
    object.__setattr__(changed, "tol", tol)
    return changed


def for_margin(solver: Solver, margin: float, dtype: torch.dtype) -> Solver:
    """The error can be the residual over the ``margin``, ``1 − γ``. A default ``tol`` keeps it within 1%."""
    if solver.tol is None and margin / 100 < tolerance(None, dtype):
        return with_tolerance(solver, max(margin / 100, 1e-300))
    return solver


def largest_magnitude(tol: float | None) -> float:
    """The largest row sum of ``|A|`` at which float32 can still tell whether a residual meets ``tol``."""
    return max(tol or 0.0, EXCUSABLE) / (ROUNDINGS * torch.finfo(torch.float32).eps)


class Check(NamedTuple):
    """The verdict on one iterate. The tensors have one entry for each sample."""

    residual: Tensor
    #: The residual over its limit: a sample has converged at 1 or below.
    excess: Tensor
    #: The largest ``excess`` among the samples that more steps could help.
    worst: float
    #: Whether every sample has converged.
    passed: bool
    #: Which samples have stopped improving at the level of rounding; None before any has.
    stalled: Tensor | None = None
    #: The residual over the sample's size.
    relative: Tensor | None = None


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
        x0 = start.x
        info = torch.finfo(x0.dtype)
        self._problem, self._samples = problem, problem.F.samples
        self._eps, self._tol = info.eps, tolerance(tol, x0.dtype) * problem.scale
        self._warm_start = x0 if warm else None
        #: Bounds on the size that a residual is measured against.
        self._floor: Tensor | float = info.tiny / info.eps
        self._ceiling: Tensor | None = None
        if problem.weak or not problem.proved:
            # With no zero to find, x drifts for ever, and its growth must not pass for convergence.
            first_step = problem.independent.size(problem.residual(start.x, start.image)) / problem.scale
            self._ceiling = problem.independent.size(x0) + 100 * first_step
        self._progress: Progress | None = None
        self._stalled: Tensor | None = None
        self._rounding: Tensor | float = 0.0
        #: That of the last check. A start at zero amounts to a residual as large as the solution.
        self.worst = math.inf if warm else 1 / self._tol

    def check(self, at: Evaluation, steps: int, last: bool) -> Check:
        entries = self._problem.residual(at.x, at.image).abs()
        residual = self._samples.largest(entries)
        relative = self._relative(at.x, entries, residual)
        check = summarise(residual, relative / self._tol)
        if check.worst > 1 and (last or self._progress is not None or check.worst > self.worst / 2):
            check = self._allow_for_rounding(at, entries, check, steps, last)
        self.worst = check.worst
        return check._replace(relative=relative)

    def _relative(self, x: Tensor, entries: Tensor, residual: Tensor) -> Tensor:
        """Each sample's residual over its size, in the plain norm and in the weighted one."""
        size = self._samples.size(x).clamp_min(self._floor)
        if self._ceiling is not None:
            # Far out, a residual is lost in the rounding of x, so it counts as that rounding at least.
            unseen = (size > self._ceiling) * size * (self._eps * self._problem.scale)
            size = size.minimum(self._ceiling).clamp_min(self._floor)
            return torch.maximum(torch.maximum(residual, unseen) / size, self._worst_part(x, entries, size))
        weights = self._problem.F.stopping_weights
        if weights is None:
            return residual / size
        weighted = self._samples.largest(entries / weights) / self._samples.size(x / weights).clamp_min(
            self._floor
        )
        return torch.maximum(residual / size, weighted)

    def _worst_part(self, x: Tensor, entries: Tensor, size: Tensor) -> Tensor:
        """The same for each part of a state. A part at zero is measured against the rounding of the whole."""
        if (parted := self._problem.parted) is None:
            return size.new_zeros(())
        return (parted.part_sizes(entries) / parted.part_sizes(x).maximum(self._eps * size[..., None])).amax(
            -1
        )

    def _allow_for_rounding(
        self, at: Evaluation, entries: Tensor, check: Check, steps: int, last: bool
    ) -> Check:
        samples, residual = self._samples, check.residual
        if self._progress is None:
            self._progress = self._start_watching(residual, steps)
        size = samples.size(at.x).clamp_min(self._floor)
        stalled = self._progress.stalled(residual, steps)
        if last:  # no step could improve on the rounding of x itself
            stalled = stalled | (residual <= ROUNDINGS * self._eps * self._problem.scale * size)
        if self._stalled is not None:
            stalled = stalled | self._stalled
        if not stalled.any():
            return check
        rounded = samples.largest(entries / (self._tol + self._rounding)) <= size
        self._stalled = stalled & rounded if self._stalled is None else self._stalled | (stalled & rounded)
        if self._ceiling is not None:
            unseen, size = self._eps * size, size.minimum(self._ceiling)
            distance = samples.largest(self._problem.distance(at)).maximum(unseen)
        else:
            distance = samples.largest(self._problem.distance(at))
        close = (distance <= EXCUSABLE * size) & (self._worst_part(at.x, entries, size) <= EXCUSABLE)
        excess = check.excess.masked_fill(self._stalled & rounded & close, 0)
        # With no guarantee, a residual may rise and fall, so `best.py` waits longer before it gives up.
        return summarise(residual, excess, self._stalled & ~close if self._problem.proved else None)

    def _start_watching(self, residual: Tensor, steps: int) -> Progress:
        self._rounding = ROUNDINGS * self._eps * self._problem.magnitude
        if self._warm_start is not None:
            # A solution at zero has no size of its own, so it is measured against the start's rounding.
            at_zero = self._samples.size(self._problem.residual(torch.zeros_like(self._warm_start))) == 0
            share = min(1.0, self._eps * self._problem.scale / self._tol)
            self._floor = (self._samples.size(self._warm_start) * at_zero * share).clamp_min(self._floor)
        return Progress(residual, steps)


def summarise(residual: Tensor, excess: Tensor, stalled: Tensor | None = None) -> Check:
    """A :class:`Check` whose ``worst`` leaves out the samples that are stalled or not finite."""
    worst = excess.max().item() if excess.numel() else 0.0
    if math.isfinite(worst) and stalled is None:
        return Check(residual, excess, worst, worst <= 1)
    hopeless = ~residual.isfinite() if stalled is None else ~residual.isfinite() | stalled
    return Check(residual, excess, excess.masked_fill(hopeless, 0).max().item(), worst <= 1, stalled)
