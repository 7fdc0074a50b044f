"""For a problem with no guarantee: remember each sample's best iterate, and see when progress has ended."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_nemo.operators.problem import Problem
from torch_nemo.solvers.check import Check, Summary
from torch_nemo.solvers.limits import PATIENCE

#: A sample is given up if it has made no progress for this many steps, and for half of all its steps.
#: Once the budget is spent, the shorter `PATIENCE` of the stopping rule tells the stuck from the slow.
_PATIENCE = 40
#: A sample with a larger relative residual is nowhere near a solution, so it gets only `_PATIENCE` steps.
_FAR = 0.5
#: A sample that was given up counts again if it falls to this share of its best. Smaller falls come by
#: chance, and in a large batch one of them would always be recent.
_COMEBACK = 0.1


class _Marks(NamedTuple):
    """Each sample's last progress."""

    measures: Tensor
    step: Tensor
    relative_residual: Tensor

    def expired(self, steps: int) -> Tensor:
        is_far = self.relative_residual > _FAR
        return (self.step <= steps - _PATIENCE) & (is_far | (self.step <= steps / 2))


class BestIterates:
    """The best among the iterates that were checked. While a solve is steady, it takes no operations."""

    def __init__(self, problem: Problem, start_residual: Tensor, max_iter: int) -> None:
        self._samples = problem.F.samples
        self._max_iter = max_iter
        # A small part's progress shows only in the excess. Elsewhere that would count a drift as progress.
        self._by_excess = problem.parted is not None
        # Any slower, and the whole budget would not even gain a factor of e.
        self._progress = math.exp(-min(_PATIENCE / max_iter, 0.1))
        #: Each sample's best iterate and its residual. Before the first check, that residual is the start's.
        self.x: Tensor | None = None
        self.residual = self._start_residual = start_residual
        #: The last check at which all samples made progress, with its step; or the first, with step 0.
        self._last_steady: tuple[Check, int] | None = None
        self._is_steady = True
        #: The progress since that check, and the samples that have been given up since then.
        self._marks: _Marks | None = None
        self._given_up: Tensor | None = None

    def stuck(self, check: Check, steps: int) -> Tensor | None:
        """Note a check's progress. Returns the samples that make no more; None if it is too soon."""
        is_last = steps == self._max_iter
        if self._last_steady is None or (self._is_steady and not is_last):
            return None
        marks = self._marks or self._first_marks(*self._last_steady)
        measures = self._measures(check)
        goals = self._progress * marks.measures
        if self._given_up is not None:
            goals = torch.where(self._given_up, _COMEBACK * marks.measures, goals)
        fell = measures < goals
        advanced = fell.any(0)
        self._marks = _Marks(
            measures.where(fell, marks.measures),
            marks.step.masked_fill(advanced, steps),
            check.relative.where(advanced, marks.relative_residual),
        )
        if steps < (PATIENCE if is_last else _PATIENCE):
            return None
        idle = self._marks.step <= steps - PATIENCE if is_last else self._marks.expired(steps)
        self._given_up = idle & ~(check.excess <= 1)
        return self._given_up

    def keep(self, x: Tensor, check: Check, summary: Summary, steps: int) -> None:
        """Take in an iterate, for the samples where it is the best so far."""
        self._is_steady = summary.is_steady
        if summary.is_steady or self._last_steady is None:
            self._last_steady = (check, steps if summary.is_steady else 0)
            self._marks = self._given_up = None
        if self.x is None or summary.setback <= 1:
            self.x = x
            self.residual = check.residual
            return
        better = (check.residual <= self.residual) | (check.excess <= 1) | self.residual.isnan()
        self.x = x.where(self._samples.expand(better), self.x)
        self.residual = check.residual.where(better, self.residual)

    def _first_marks(self, steady: Check, step: int) -> _Marks:
        # A sample that began with no residual has been disturbed by others, and cannot do better.
        measures = self._measures(steady).masked_fill(self._start_residual == 0, 0)
        return _Marks(measures, torch.full_like(steady.excess, step), steady.relative)

    def _measures(self, check: Check) -> Tensor:
        """``(measures, *)``. A fall in any of them is progress."""
        assert check.total is not None
        return check.excess[None] if self._by_excess else torch.stack([check.residual, check.total])
