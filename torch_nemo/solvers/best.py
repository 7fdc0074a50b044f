"""For a problem with no guarantee: remember each sample's best iterate, and see when progress has ended."""

import math

import torch
from torch import Tensor

from torch_nemo.operators.problem import Problem
from torch_nemo.solvers.limits import PATIENCE
from torch_nemo.solvers.stopping import Check

#: A sample has stopped making progress if it has made none for this many steps, and for half of all its
#: steps. Once the budget is spent, the shorter `PATIENCE` of the stopping rule tells the stuck from the slow.
_PATIENCE = 40


class BestIterates:
    def __init__(self, problem: Problem, x: Tensor, check: Check, max_iter: int) -> None:
        self._samples, self._x, self._residual = problem.F.samples, x, check.residual
        # A small part's progress shows only in the excess. Elsewhere that would count a drift as progress.
        self._by_excess = problem.parted is not None
        # Any slower, and the whole budget would not even gain a factor of e.
        self._progress = math.exp(-min(_PATIENCE / max_iter, 0.1))
        self._max_iter = max_iter
        self._marks, self._marked = self._measures(check), torch.zeros_like(check.excess)

    def note(self, x: Tensor, check: Check, steps: int) -> Check:
        """Take in an iterate. Returns its check, with the samples that make no more progress as stalled."""
        better = (check.residual <= self._residual) | (check.excess <= 1) | self._residual.isnan()
        if better.all():
            self._x, self._residual = x, check.residual
        else:
            self._x = x.where(self._samples.expand(better), self._x)
            self._residual = check.residual.where(better, self._residual)
        measures = self._measures(check)
        advanced = measures < self._progress * self._marks
        self._marks = measures.where(advanced, self._marks)
        self._marked = self._marked.masked_fill(advanced.any(0), steps)
        patience = PATIENCE if steps == self._max_iter else max(_PATIENCE, steps / 2)
        if steps < patience and math.isfinite(check.residual.max().item()):
            return check
        stuck = (self._marked <= steps - patience) | ~check.residual.isfinite()
        return check.summarised(stuck & ~(check.excess <= 1))

    def _measures(self, check: Check) -> Tensor:
        """``(measures, *)``. A fall in any of them is progress."""
        assert check.total is not None
        return check.excess[None] if self._by_excess else torch.stack([check.residual, check.total])

    @property
    def x(self) -> Tensor:
        return self._x
