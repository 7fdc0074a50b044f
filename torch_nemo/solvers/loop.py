"""The one loop. It owns the budget, the checks and non-finite values."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_nemo.operators.problem import Evaluation, Problem
from torch_nemo.samples import clamp
from torch_nemo.solution import Outcome, Report
from torch_nemo.solvers.base import Solver
from torch_nemo.solvers.iteration import Forecast, Iteration
from torch_nemo.solvers.stopping import StoppingRule

#: The most steps that a cell takes before its first check, and between two checks.
_LONGEST_FIRST_CELL_GAP, _LONGEST_CELL_GAP = 4, 8
#: In a solve of fixed steps, a solver may change its method after this many.
_FIRST_FORECAST = 6


class Start(NamedTuple):
    """Where a solve begins: at zero, unless it is ``warm``."""

    x: Tensor
    warm: bool
    #: ``F.image(x)``, if it is known.
    image: Tensor | None = None


def run(
    solver: Solver,
    problem: Problem,
    start: Start,
    tracing: bool = False,
    kept_steps: tuple[int, ...] = (),
    backend: str = "torch",
) -> Outcome:
    """Solve ``problem``. A failure is in the outcome, for ``failure.announce`` to tell.

    ``backend`` names, for the report, what does the work of the solver's steps.
    """
    wanted = _Wanted(tracing, kept_steps, backend)
    if solver._has_fixed_steps:
        return _run_fixed(solver, problem.without_reads(), start, wanted)
    return _run_checked(solver, problem, start, wanted)


class _Wanted(NamedTuple):
    """What the caller wants in the outcome."""

    tracing: bool
    kept_steps: tuple[int, ...]
    backend: str


def _begin(solver: Solver, problem: Problem, start: Start) -> tuple[Evaluation, Iteration, StoppingRule]:
    at = problem.evaluate(start.x) if start.image is None else Evaluation(start.x, start.image)
    return at, solver.start(problem, start.x, start.warm), StoppingRule(problem, at, start.warm, solver)


def _run_checked(solver: Solver, problem: Problem, start: Start, wanted: _Wanted) -> Outcome:
    """Step until a check says to stop. Each check is one read from the device.

    A check costs about as much as a layer's step, so checks go where the observed contraction says that the
    tolerance will be met. A step reuses the evaluation of the check before it.
    """
    tracing, kept_steps, backend = wanted
    at, iteration, rule = _begin(solver, problem, start)
    fixed_gap = 1 if tracing or kept_steps else solver.check_every
    trace: list[Tensor] = []
    kept: dict[int, Tensor] = {}
    # Samples that act on each other must all go on, and so must all under `tol=0`, which runs every step.
    holds_passed = not problem.policy.coupled and solver.tol != 0
    passed: Tensor | None = None
    steps = 0
    gap = (
        0
        if start.warm or _starts_solved(solver, problem, at)
        else fixed_gap or _first_gap(problem, start, rule.worst)
    )
    while True:
        steps = min(steps + gap, solver.max_iter)
        if steps > 0:
            held = None if passed is None else _held(iteration, at)
            if iteration.shortcut is not None and iteration.taken < steps:
                iteration.step(at)
            del at  # so that its memory is free during the steps
            at = problem.evaluate(_advance(iteration, steps, passed, held))
            del held  # so that its memory is free during the check
        previous = rule.worst
        last = steps == solver.max_iter
        check, summary = rule.check(at, steps, last)
        if tracing and steps > 0:
            trace.append(check.residual)
        if steps in kept_steps:
            kept[steps] = at.x
        if last or (summary.worst <= 1 and solver.tol != 0):
            break
        if holds_passed and iteration.taken == steps:
            passed = None if summary.none_passed else problem.F.samples.expand(check.excess <= 1)
        forecast = _forecast(previous, summary.worst, gap)
        iteration = iteration.adapted(forecast)
        iteration.note_check(summary.is_steady)
        gap = _cell_gap(forecast, steps) if problem.policy.dear_steps else iteration.pace(*forecast)
        gap = fixed_gap or gap

    best = None if rule.best is None or summary.passed or solver.tol == 0 else rule.best.x
    if best is not None and best is not at.x:
        del at
        at = problem.evaluate(best)
        stalled = check.stalled
        check, summary = rule.check(at, steps, last=True)
        check = check._replace(stalled=stalled)
    x = at.x if summary.passed else at.x.where(problem.F.samples.expand(check.residual.isfinite()), torch.nan)
    return Outcome(
        x=x,
        image=at.image,
        report=Report(steps, check.excess <= 1, check.residual, backend, check.relative),
        passed=summary.passed,
        stalled=check.stalled,
        trace=_stacked(trace, check.residual) if tracing else None,
        iterates=[kept.get(step, x) for step in kept_steps],
        graph=at.graph,
        sums=rule.sums,
    )


def _run_fixed(solver: Solver, problem: Problem, start: Start, wanted: _Wanted) -> Outcome:
    """Take all the steps, with the same operations whatever the values are, and read none of those."""
    tracing, kept_steps, backend = wanted
    at, iteration, rule = _begin(solver, problem, start)
    if iteration.taken == 0:
        iteration.step(at)
    del at  # so that its memory is free during the steps
    steps = solver.max_iter
    trace: list[Tensor] = []
    kept: dict[int, Tensor] = {}
    for step in range(1, steps):
        if iteration.taken < step:
            iteration.step()
        if tracing:
            trace.append(rule.residual(problem.evaluate(iteration.advance(step))))
        if step in kept_steps:
            kept[step] = iteration.advance(step)
        if step == _FIRST_FORECAST:  # No rate is observed, so the solver hears the worst that is possible.
            iteration = iteration.adapted(Forecast(_slowest_rate(problem), steps - step))
    at = problem.evaluate(iteration.advance(steps))
    check = rule.last_check(at, steps)
    x = at.x.where(problem.F.samples.expand(check.residual.isfinite()), torch.nan)
    return Outcome(
        x=x,
        image=at.image,
        report=Report(steps, check.excess <= 1, check.residual, backend, check.relative),
        passed=False,
        trace=torch.stack([*trace, check.residual]) if tracing else None,
        iterates=[kept.get(step, x) for step in kept_steps],
        graph=at.graph,
        sums=rule.sums,
    )


def _slowest_rate(problem: Problem) -> float:
    margin = problem.policy.margin
    return 1 - margin if isinstance(margin, float) else 1.0


def _held(iteration: Iteration, at: Evaluation) -> Tensor:
    """What a sample that has passed keeps: its state, or its ``x`` if the state has a form of its own."""
    return iteration.state if _is_like_x(iteration.state, at.x) else at.x


def _is_like_x(state: object, x: Tensor) -> bool:
    return isinstance(state, Tensor) and state.shape == x.shape


def _advance(iteration: Iteration, steps: int, passed: Tensor | None, held: Tensor | None) -> Tensor:
    """The iterate after ``steps`` in all. Samples that have ``passed`` keep what they ``held``."""
    if passed is None or held is None:
        return iteration.advance(steps)
    if not _is_like_x(iteration.state, held):
        return held.where(passed, iteration.advance(steps))
    while iteration.taken < steps:
        iteration.step()
    iteration.state = held.where(passed, iteration.state)
    return iteration.advance(steps)


def _starts_solved(solver: Solver, problem: Problem, at: Evaluation) -> bool:
    """Whether a solve that counts its steps needs none, as when all units are off."""
    return solver.check_every is not None and not problem.residual(at.x, at.image).any()


def _first_gap(problem: Problem, start: Start, excess: float) -> int:
    """The steps before the first check. On a small state, a check costs more than a step or two."""
    if problem.policy.dear_steps:  # Few cells gain more than a digit in a step.
        return round(clamp(math.log10(excess), 2, _LONGEST_FIRST_CELL_GAP))
    return 6 if start.x.numel() <= 16_384 else 3


def _cell_gap(forecast: Forecast, steps: int) -> int:
    """A cell's step is dearer than a check, so no more of them go unchecked than are forecast."""
    if forecast.remaining == math.inf:
        return 1
    return math.ceil(min(forecast.remaining, max(2 * steps, 1), _LONGEST_CELL_GAP))


def _forecast(before: float, now: float, steps: int) -> Forecast:
    """From the excess at two checks that are ``steps`` apart."""
    if not math.isfinite(before):
        return Forecast(0.0, 2)
    if not 1 < now < before:
        return Forecast(1.0, math.inf)
    log_rate = (math.log(now) - math.log(before)) / steps
    return Forecast(math.exp(log_rate), max(1, math.log(now) / -min(log_rate, -1e-12)))


def _stacked(trace: list[Tensor], like: Tensor) -> Tensor:
    return torch.stack(trace) if trace else like.new_empty(0, *like.shape)
