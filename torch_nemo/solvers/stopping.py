"""The stopping rule, which is the same for every solver. ``docs/solvers.md`` states it.

A sample has converged when its relative residual is within its limit. If rounding keeps it above that, it
may still pass, but only once it has stopped improving, and only if it is close to the solution.
"""

import copy
import math

import torch
from torch import Tensor

from torch_nemo.operators.problem import Evaluation, Problem
from torch_nemo.samples import clamp
from torch_nemo.solvers.base import Solver
from torch_nemo.solvers.best import BestIterates
from torch_nemo.solvers.check import Check, Summary
from torch_nemo.solvers.limits import PATIENCE, Limits, TooCoarse, limits
from torch_nemo.solvers.residuals import CellMeter, ResidualMeter, Residuals


def with_tolerance(solver: Solver, tol: float) -> Solver:
    changed = copy.copy(solver)  # a user's solver need not be a dataclass that `replace` can rebuild
    object.__setattr__(changed, "tol", tol)
    return changed


def limits_of(solver: Solver, margin: Tensor | float | None, dtype: torch.dtype) -> Limits:
    found = limits(solver.tol, margin, dtype)
    return found if solver._roundings == 1 else found._replace(rounding=found.rounding * solver._roundings)


class Progress:
    """Each sample's best residual so far, and the step that reached it."""

    def __init__(self, residual: Tensor, steps: int) -> None:
        self._best = residual
        self._reached = torch.full_like(residual, steps)

    def stalled(self, residual: Tensor, steps: int) -> Tensor:
        """Note a residual, and say which samples have stalled."""
        self._reached = self._reached.masked_fill(residual < self._best, steps)
        self._best = torch.minimum(self._best, residual)
        return self._reached <= steps - max(PATIENCE, steps / 5)


class StoppingRule:
    """Judges the iterates of one solve. It watches for stalls only once the solve has slowed down."""

    def __init__(self, problem: Problem, start: Evaluation, warm: bool, solver: Solver) -> None:
        self._problem = problem
        self._samples = problem.F.samples
        self._limits = limits_of(solver, problem.margin, start.x.dtype)
        self._limit = self._limits.residual * problem.scale
        self._eps = problem.policy.eps(start.x.dtype)
        self._warm_start = start.x if warm else None
        self._progress: Progress | None = None
        #: Whether a check has met an idle or a non-finite sample. All later ones then allow for such samples.
        self._allows_for_stalls = False
        self._magnitude = problem.policy.unread_magnitude
        self._gives_up = solver.tol != 0
        #: The worst excess at the last check. A start at zero has a residual as large as the solution.
        self.worst = math.inf if warm or isinstance(self._limit, Tensor) else 1 / self._limit
        if problem.policy.mixed is not None and not warm:
            self.worst = min(self.worst, 1 / self._eps)
        #: The ``sums`` of the last check.
        self.sums: tuple[Tensor, Tensor] | None = None
        #: The best iterates, for a problem with no guarantee.
        self.best: BestIterates | None = None
        self._meter: ResidualMeter | CellMeter
        if not problem.policy.may_diverge:
            self._meter = ResidualMeter(problem, start, self._limits.least_size)
        else:
            self._meter = CellMeter(problem, start, self._limits.least_size)
            self.best = BestIterates(problem, self._meter.start_residual, solver.max_iter)

    def check(self, at: Evaluation, steps: int, last: bool) -> tuple[Check, Summary]:
        """Judge an iterate. It waits for the device once, and once more when it first meets a stall."""
        found = self._meter.measure(at)
        check = self._verdict(found)
        if last and self._progress is None:
            self._progress = self._start_watching(found, steps)
        idle = self._idle(found, check, steps, last)
        best = self.best.residual if self.best else None
        stuck = self.best.stuck(check, steps) if self.best and self._gives_up else None
        if not self._allows_for_stalls:
            summary = self._first_read(check, best, _either(idle, stuck))
            self._allows_for_stalls = summary.any_idle or not math.isfinite(summary.worst)
        if self._allows_for_stalls:
            check = self._with_stalls(at, found, check, idle, stuck)
            summary = check.summarise(best)
        if self._progress is None and summary.worst > max(1, self.worst / 2):
            self._progress = self._start_watching(found, steps)
        if self.best:
            self.best.keep(at.x, check, summary, steps)
        self.worst = summary.worst
        return check, summary

    def _verdict(self, found: Residuals) -> Check:
        self.sums = found.sums
        excess = found.relative / self._limit
        if found.coarse_excess is not None:
            excess = excess.minimum(found.coarse_excess)
        return Check(found.largest, found.relative, found.total, excess)

    def _first_read(self, check: Check, best: Tensor | None, idle: Tensor | None) -> Summary:
        """The solve's first read also tells whether its dtype is fine enough."""
        if self._magnitude is None or not check.excess.numel():
            return check.summarise(best, idle)
        magnitude, largest = self._magnitude, self._limits.largest_magnitude
        if isinstance(largest, Tensor):
            magnitude, largest = magnitude > self._samples.expand(largest), 0
        summary = check.summarise(best, idle, magnitude.to(check.excess.dtype))
        if summary.rider is not None and summary.rider > largest:
            raise TooCoarse
        self._magnitude = None
        return summary

    def residual(self, at: Evaluation) -> Tensor:
        """Each sample's ℓ∞ residual, with no verdict."""
        return self._meter.measure(at).largest

    def last_check(self, at: Evaluation, steps: int) -> Check:
        """Judge the end of a solve of fixed steps, and read nothing. It has no steps left to improve in."""
        found = self._meter.measure(at)
        check = self._verdict(found)
        self._warm_start = None  # No later check could use what another evaluation would tell of it.
        self._start_watching(found, steps)
        excess = self._with_stalls(at, found, check, check.excess > 1, None).excess
        if self._magnitude is not None:  # Too coarse a residual proves nothing.
            is_coarse = self._magnitude > self._samples.spread(self._limits.largest_magnitude)
            excess = excess.masked_fill(self._samples.largest(is_coarse.to(excess).expand_as(at.x)) > 0, 2)
        return check._replace(excess=excess)

    def _idle(self, found: Residuals, check: Check, steps: int, last: bool) -> Tensor | None:
        """The samples that have stopped improving above their limit; None before the solve slows down."""
        if self._progress is None:
            return None
        idle = self._progress.stalled(found.relative, steps)
        if last:  # no step could improve on the rounding of x itself
            idle = idle | (found.largest <= self._limits.rounding * self._problem.scale * found.size)
        return idle & (check.excess > 1)

    def _with_stalls(
        self, at: Evaluation, found: Residuals, check: Check, idle: Tensor | None, stuck: Tensor | None
    ) -> Check:
        """Let the idle samples pass that only rounding holds back, and mark those that are given up."""
        given_up = ~check.residual.isfinite()
        if idle is not None:
            rounded = idle & self._is_rounding(found)
            close = self._is_close(at, found)
            check = check._replace(excess=check.excess.masked_fill(rounded & close, 0))
            # With no guarantee, a residual may rise and fall, so `best.py` waits longer before it gives up.
            stuck = stuck if self.best else rounded
        return check._replace(stalled=given_up if stuck is None else given_up | (stuck & (check.excess > 1)))

    def _is_rounding(self, found: Residuals) -> Tensor:
        """Whether rounding can explain all of the residual that is above the limit."""
        explained = self._samples.largest(found.entries / self._allowance) <= found.size
        if found.in_other_norms is None:
            return explained
        most = self._samples.largest(self._allowance.expand_as(found.entries))
        return explained & (found.in_other_norms() <= most.clamp_min(self._limits.excusable))

    def _is_close(self, at: Evaluation, found: Residuals) -> Tensor:
        """Whether the residual is small enough to be excused."""
        distance = self._samples.largest(self._problem.distance(at))
        size = found.size
        if self._meter.most_size is not None:
            distance = distance.maximum(self._eps * size)
            size = size.minimum(self._meter.most_size)
        close = distance <= self._limits.excusable * size
        if found.in_other_norms is None:
            return close
        steepness = self._problem.scale * self._problem.steepness
        return close & (found.in_other_norms() <= self._limits.excusable * steepness)

    def _start_watching(self, found: Residuals, steps: int) -> Progress:
        magnitude = self._problem.magnitude
        if not isinstance(magnitude, Tensor):  # To copy a number to a device would wait for it.
            magnitude = found.entries.new_full((), magnitude)
        magnitude = magnitude.to(found.entries)
        #: For each unit, the relative residual that is no cause for concern.
        self._allowance = (self._limits.rounding * magnitude).clamp_min(self._samples.spread(self._limit))
        if self._warm_start is not None:
            # A solution at zero has no size of its own, so it is measured against the start's rounding.
            at_zero = self._samples.size(self._problem.residual(torch.zeros_like(self._warm_start))) == 0
            share = clamp(self._eps * self._problem.scale / self._limit, 0, 1)
            least = self._samples.size(self._warm_start) * at_zero * share
            self._meter.least_size = least.clamp_min(self._limits.least_size)
        return Progress(found.relative, steps)


def _either(first: Tensor | None, second: Tensor | None) -> Tensor | None:
    if first is None or second is None:
        return second if first is None else first
    return first | second
