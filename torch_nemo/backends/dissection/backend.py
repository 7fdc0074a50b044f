"""The back end that solves a grid directly, and bounds the error. ``docs/theory.md`` has the proof."""

import weakref
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torch_nemo.backends.base import Backend, Declined, Equation, Plan
from torch_nemo.backends.dissection.elimination import Factors, Paths
from torch_nemo.backends.dissection.system import Differences, Residual, System
from torch_nemo.maps.base import Transposed
from torch_nemo.maps.grid import Grid
from torch_nemo.memo import Memo
from torch_nemo.modes import unwrapped
from torch_nemo.precision import round_up
from torch_nemo.samples import Samples
from torch_nemo.solution import Outcome, Report
from torch_nemo.solvers.limits import PROMISED_ERROR

#: A solve is refined until its error bound is this share of the sample's size, but only so many times.
_AIM = 1e-6
_MOST_SOLVES = 4
#: Sizes below this count as this, since float32 loses their digits.
_LEAST_SIZE = torch.finfo(torch.float32).tiny
_SAMPLES = Samples(3)
#: The factors last as long as the memory of their links. Autograd frees that after the backward pass.
_MEMOS: "weakref.WeakKeyDictionary[torch.UntypedStorage, Memo]" = weakref.WeakKeyDictionary()

#: From an iterate and its residual, each sample's error bound and size.
Judge = Callable[[Tensor, Residual], tuple[Tensor, Tensor]]


class Dissection(Backend):
    factors = Factors

    def solve(self, equation: Equation, plan: Plan, keeps_image: bool) -> Outcome | Declined:
        grid = grid_of(equation)
        if grid is None:
            return Declined("it solves only a grid of pixels")
        c = equation.c
        if not len(c):
            empty = c.new_empty(0)
            return Outcome(c.clone(), c.clone(), Report(0, empty > 0, empty, error_bound=empty), passed=True)
        memo = _MEMOS.setdefault(unwrapped(grid.links).untyped_storage(), Memo())
        make: Any = partial(System, grid, self.factors)
        system: Any = memo.get(self.name, make, grid.links, grid.slack)
        outcome = (
            _forward(system, grid, c, plan.backward) if equation.A is grid else _adjoint(system, grid, c)
        )
        return outcome._replace(report=replace(outcome.report, backend=self.name))

    def reaching(self, linked: Tensor, known: Tensor, symmetric: bool) -> Tensor | Declined:
        factors = self.factors(linked, torch.zeros_like(known), symmetric, Paths())
        return factors.solve(known).contiguous() > 0


def grid_of(equation: Equation) -> Grid | None:
    A = equation.A.original if isinstance(equation.A, Transposed) else equation.A
    return A if isinstance(A, Grid) else None


def _forward(system: System, grid: Grid, c: Tensor, is_derivative: bool) -> Outcome:
    """The weights ``η``, under which the map contracts, are solved for as one more channel."""
    totals = grid.totals()

    def judge(x: Tensor, residual: Residual) -> tuple[Tensor, Tensor]:
        shares = residual.most().div_(totals).amax((2, 3), keepdim=True)
        system.eta = x[:, -1:].abs() * (1.01 / (1 - 1.01 * shares[:, -1:]).clamp_min(0))
        size = _SAMPLES.size(x[:, :-1])
        bound = _SAMPLES.largest(shares[:, :-1]) * _SAMPLES.largest(system.eta)
        return bound + 8 * torch.finfo(x.dtype).eps * size, size

    both, solves, left, bound, size = _refined(system, grid, torch.cat([c, totals], 1), False, judge)
    if solves == _MOST_SOLVES:
        sharper = _entrywise_bound(system, grid, left.most()[:, :-1].amax(1, keepdim=True))
        bound = bound.fmin(sharper + 8 * torch.finfo(c.dtype).eps * size)
    x = both[:, :-1]
    given = x if is_derivative else x.to(getattr(torch, grid.rounded_to)).to(x.dtype)
    residual = _SAMPLES.size(Differences.of(grid, False).after_move(Residual(c, c), given).value.div_(totals))
    stranded = None if is_derivative else grid.stranded
    return _outcome(x, solves, residual, bound + _SAMPLES.size(given - x), size, stranded)


def _entrywise_bound(system: System, grid: Grid, most: Tensor) -> Tensor:
    """The error is at most any ``z`` with ``Mz ≥ most``. A multiple of ``η`` makes up what a solve misses."""
    z = system.solve(grid, most, transposed=False)
    missed = Differences.of(grid, False).after_move(Residual.of_zero(most), z).most().div_(grid.totals())
    assert system.eta is not None
    return 1.01 * (_SAMPLES.size(z) + _SAMPLES.largest(missed) * _SAMPLES.largest(system.eta))


def _adjoint(system: System, grid: Grid, g: Tensor) -> Outcome:
    """Its sizes and errors are those of ``diag(M) w``, summed, so that the weights' scale does not count."""
    totals = grid.totals()
    if system.eta is None:
        _forward(system, grid, torch.zeros_like(totals), is_derivative=True)
    eta = system.eta
    assert eta is not None

    def judge(w: Tensor, residual: Residual) -> tuple[Tensor, Tensor]:
        size = _SAMPLES.total(w.abs().mul_(totals))
        return _SAMPLES.total(residual.most().mul_(eta)) + 8 * torch.finfo(w.dtype).eps * size, size

    w, solves, residual, bound, size = _refined(system, grid, g, True, judge)
    return _outcome(w, solves, _SAMPLES.size(residual.value), bound, size, None)


def _refined(
    system: System, grid: Grid, c: Tensor, transposed: bool, judge: Judge
) -> tuple[Tensor, int, Residual, Tensor, Tensor]:
    """The solution, the number of solves, the residual, the error bound and the size."""
    M = Differences.of(grid, transposed)
    residual = Residual.of_zero(c)
    x = None
    for solves in range(1, _MOST_SOLVES + 1):
        move = system.solve(grid, residual.value, transposed)
        x = move if x is None else x + move
        residual = M.after_move(residual, move)
        bound, size = judge(x, residual)
        if solves == _MOST_SOLVES or not (bound > _AIM * size.clamp_min(_LEAST_SIZE)).any():
            break
    assert x is not None
    return x, solves, residual, bound, size


def _outcome(
    x: Tensor, solves: int, residual: Tensor, bound: Tensor, size: Tensor, stranded: Tensor | None
) -> Outcome:
    is_finite = size.isfinite()
    is_accurate = is_finite & (bound <= PROMISED_ERROR * size.clamp_min(_LEAST_SIZE))
    converged = is_accurate if stranded is None else is_accurate & (stranded == 0)
    x = x.where(_SAMPLES.expand(is_finite), torch.nan).contiguous()
    report = Report(
        solves, converged, residual, "torch", residual / size.clamp_min(_LEAST_SIZE), round_up(bound, x.dtype)
    )
    passed = bool(converged.all())
    reason = "" if passed else _reason(is_finite, is_accurate, stranded)
    return Outcome(x, x.clone(), report, passed, reason=reason)


def _reason(is_finite: Tensor, is_accurate: Tensor, stranded: Tensor | None) -> str:
    total, sentences = len(is_finite), []
    if stranded is not None and stranded.any():
        sentences.append(
            f"In {int(stranded.count_nonzero())} of {total} samples, {int(stranded.sum()):,} pixels reach no "
            "known pixel through positive weights, and come back as 0. Add a known pixel to each region, add "
            "a little to the weights, or leave those pixels out with mask."
        )
    if not is_finite.all():
        sentences.append(
            f"{int((~is_finite).sum())} of {total} samples are non-finite: a weight, a value or a source "
            "that is in use holds NaN or inf, a confidence holds NaN, or the weights are too far apart for "
            "float64."
        )
    if (is_finite & ~is_accurate).any():
        sentences.append(
            f"In {int((is_finite & ~is_accurate).sum())} of {total} samples, the error may be above "
            f"{PROMISED_ERROR:.0%}: the weights all but cut some pixels off from the known ones, or the "
            "output's dtype cannot hold the result. Limit the ratio of the weights, or use a wider dtype."
        )
    return " ".join(sentences)
