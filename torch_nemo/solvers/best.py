"""For a problem with no guarantee: remember each sample's best iterate, and see when progress has ended."""

import math

import torch
from torch import Tensor

from torch_nemo.operators.problem import Problem
from torch_nemo.solvers.stopping import Check, summarise

#: A sample has stopped making progress if it has made none for this many steps, and for half of all its
#: steps.
_PATIENCE = 40


class BestIterates:
    def __init__(self, problem: Problem, x: Tensor, check: Check, max_iter: int) -> None:
        self._samples, self._x, self._residual = problem.F.samples, x, check.residual
        # A small part's progress shows only in the excess. Elsewhere that would count a drift as progress.
        self._by_excess = problem.parted is not None
        # Any slower, and the whole budget would not even gain a factor of e.
        self._progress = math.exp(-min(_PATIENCE / max_iter, 0.1))
        self._mark, self._marked = self._measure(check), torch.zeros_like(check.excess)

    def note(self, x: Tensor, check: Check, steps: int) -> Check:
        """Take in an iterate. Returns its check, with the samples that make no more progress as stalled."""
        better = (check.residual <= self._residual) | (check.excess <= 1) | self._residual.isnan()
        if better.all():
            self._x, self._residual = x, check.residual
        else:
            self._x = x.where(self._samples.expand(better), self._x)
            self._residual = check.residual.where(better, self._residual)
        measure = self._measure(check)
        advanced = measure < self._progress * self._mark
        self._mark, self._marked = (
            measure.where(advanced, self._mark),
            self._marked.masked_fill(advanced, steps),
        )
        if steps < _PATIENCE and math.isfinite(check.residual.max().item()):
            return check
        stuck = (self._marked <= steps - max(_PATIENCE, steps / 2)) | ~check.residual.isfinite()
        return summarise(check.residual, check.excess, stuck & ~(check.excess <= 1))._replace(
            relative=check.relative
        )

    def _measure(self, check: Check) -> Tensor:
        return check.excess if self._by_excess else check.residual

    @property
    def x(self) -> Tensor:
        return self._x
