"""For a problem with no guarantee: remember each sample's best iterate, and see when progress has ended."""

import math

import torch
from torch import Tensor

from torch_nemo.operators.problem import Problem
from torch_nemo.solvers.check import Check, Summary
from torch_nemo.solvers.limits import PATIENCE

#: A sample has stopped making progress if it has made none for this many steps, and for half of all its
#: steps. Once the budget is spent, the shorter `PATIENCE` of the stopping rule tells the stuck from the slow.
_PATIENCE = 40


class BestIterates:
    """The best among the iterates that were checked. While a solve is steady, it takes no operations."""

    def __init__(self, problem: Problem, start_residual: Tensor, max_iter: int) -> None:
        self._samples, self._max_iter = problem.F.samples, max_iter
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
        #: The measures at each sample's last progress since then, and the step of that progress.
        self._marks: tuple[Tensor, Tensor] | None = None

    def stuck(self, check: Check, steps: int) -> Tensor | None:
        """Note a check's progress. Returns the samples that make no more; None if it is too soon."""
        is_last = steps == self._max_iter
        if self._last_steady is None or (self._is_steady and not is_last):
            return None
        if self._marks is None:
            steady, step = self._last_steady
            # A sample that began with no residual has been disturbed by others, and cannot do better.
            marks = self._measures(steady).masked_fill(self._start_residual == 0, 0)
            self._marks = marks, torch.full_like(steady.excess, step)
        (marks, marked), measures = self._marks, self._measures(check)
        advanced = measures < self._progress * marks
        self._marks = measures.where(advanced, marks), marked.masked_fill(advanced.any(0), steps)
        patience = PATIENCE if is_last else max(_PATIENCE, steps / 2)
        return None if steps < patience else (self._marks[1] <= steps - patience) & ~(check.excess <= 1)

    def keep(self, x: Tensor, check: Check, summary: Summary, steps: int) -> None:
        """Take in an iterate, for the samples where it is the best so far."""
        self._is_steady = summary.is_steady
        if summary.is_steady or self._last_steady is None:
            self._last_steady, self._marks = (check, steps if summary.is_steady else 0), None
        if self.x is None or summary.setback <= 1:
            self.x, self.residual = x, check.residual
            return
        better = (check.residual <= self.residual) | (check.excess <= 1) | self.residual.isnan()
        self.x = x.where(self._samples.expand(better), self.x)
        self.residual = check.residual.where(better, self.residual)

    def _measures(self, check: Check) -> Tensor:
        """``(measures, *)``. A fall in any of them is progress."""
        assert check.total is not None
        return check.excess[None] if self._by_excess else torch.stack([check.residual, check.total])
