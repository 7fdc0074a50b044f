"""The stopping rule, which is the same for every solver."""

import math

import torch
from torch import Tensor

from torch_nemo.operators.problem import Problem

#: How many roundings of its largest terms a residual is allowed.
_ROUNDINGS = 4


class Gauge:
    """Measures each sample's residual against its own size.

    ``worst`` is the largest residual over its limit among the finite samples: the solve is done at 1.
    """

    def __init__(self, problem: Problem, x0: Tensor, warm: bool, tol: float | None) -> None:
        info = torch.finfo(x0.dtype)
        if tol is None:
            tol = 1e-10 if x0.dtype == torch.float64 else 1e-4
        self._problem, self._axes = problem, tuple(range(-problem.F.dims, 0))
        self._eps, self._tiny = info.eps, info.tiny / info.eps
        self._tol = max(tol, info.eps / 8) * problem.scale
        self._limits: Tensor | float | None = None
        self._floor: Tensor | None = None
        self._ceiling: Tensor | None = None
        self._x0 = x0 if warm else None
        #: What a start at zero amounts to: a residual as large as the solution.
        self.worst = math.inf if warm else 1 / self._tol
        if problem.weak or not problem.proved:
            # With no zero to find, x drifts for ever, and its growth must not pass for convergence.
            self._ceiling = self._size(x0) + self._size(problem.residual(x0)) * (100 / problem.scale)

    def _size(self, x: Tensor) -> Tensor:
        return x.abs().amax(self._axes)

    def measure(self, x: Tensor, last: bool) -> None:
        """Look at ``x``. Once progress stalls, or on the ``last`` step, rounding is allowed for."""
        entries = self._problem.residual(x).abs_()
        self.residual, size = entries.amax(self._axes), self._size(x)
        if self._ceiling is not None:
            size = torch.minimum(size, self._ceiling)
        previous = self.worst
        self._judge(entries, size)
        if self._limits is None and self.worst > 1 and (last or self.worst >= 0.9 * previous):
            self._allow_for_rounding()
            self._judge(entries, size)

    def _judge(self, entries: Tensor, size: Tensor) -> None:
        size = size.clamp_min(self._tiny if self._floor is None else self._floor)
        if self._limits is None:
            self._ratio, self._limit = self.residual / size, self._tol
        else:
            self._ratio, self._limit = (entries / self._limits).amax(self._axes) / size, 1.0
        worst = self._ratio.max().item() if self._ratio.numel() else 0.0
        #: Whether every sample is finite.
        self.finite = math.isfinite(worst) or bool(self.residual.isfinite().all())
        if not self.finite:
            worst = self._ratio.where(self.residual.isfinite(), 0).max().item()
        self.worst = worst / self._limit

    def _allow_for_rounding(self) -> None:
        self._limits = self._tol + _ROUNDINGS * self._eps * self._problem.magnitude
        if self._x0 is not None:
            # A solution at zero has no size of its own, so it is measured against the start's rounding.
            at_zero = self._size(self._problem.residual(torch.zeros_like(self._x0))) == 0
            floor = self._size(self._x0) * at_zero * min(1.0, self._eps * self._problem.scale / self._tol)
            self._floor = floor.clamp_min(self._tiny)

    @property
    def converged(self) -> Tensor:
        return self._ratio <= self._limit
