"""The one loop. It owns the budget, the checks and non-finite values."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_nemo.operators.problem import Evaluation, Problem
from torch_nemo.solution import Outcome, Report
from torch_nemo.solvers.base import Solver
from torch_nemo.solvers.best import BestIterates
from torch_nemo.solvers.iteration import Forecast, Iteration
from torch_nemo.solvers.stopping import StoppingRule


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

    A check costs about as much as a step, so checks go where the observed contraction says that the
    tolerance will be met. A user's own function is costly, and a step reuses the check's evaluation, so
    there every step is checked.
    """
    at = problem.evaluate(start.x) if start.image is None else Evaluation(start.x, start.image)
    iteration = solver.start(problem, start.x, start.warm)
    rule = StoppingRule(problem, at, start.warm, solver.tol)
    each_step = tracing or bool(kept_steps) or not problem.proved
    best: BestIterates | None = None
    trace: list[Tensor] = []
    kept: dict[int, Tensor] = {}
    # Samples that act on each other must all go on, and so must all under `tol=0`, which runs every step.
    holds_passed = not problem.coupled and solver.tol != 0
    passed: Tensor | None = None
    steps, gap = 0, _first_gap(start, each_step)
    while True:
        steps = min(steps + gap, solver.max_iter)
        if steps > 0:
            held = None if passed is None else iteration.state
            if iteration.shortcut is not None and iteration.taken < steps:
                iteration.step(at)
            del at  # so that its memory is free during the steps
            at = problem.evaluate(_advance(iteration, steps, passed, held))
        previous, last = rule.worst, steps == solver.max_iter
        check = rule.check(at, steps, last)
        if tracing and steps > 0:
            trace.append(check.residual)
        if steps in kept_steps:
            kept[steps] = at.x
        if not (problem.proved or check.passed or solver.tol == 0):
            best = best or BestIterates(problem, at.x, check, solver.max_iter)
            check = best.note(at.x, check, steps)
        if last or (check.worst <= 1 and solver.tol != 0):
            break
        if holds_passed and iteration.taken == steps:
            passed = None if check.none_passed else problem.F.samples.expand(check.excess <= 1)
        forecast = _forecast(previous, check.worst, gap)
        iteration = iteration.adapted(forecast)
        gap = 1 if each_step else iteration.pace(*forecast)

    if best is not None and not check.passed and best.x is not at.x:
        del at
        at = problem.evaluate(best.x)
        check = rule.check(at, steps, last=True)._replace(stalled=check.stalled)
    x = at.x if check.passed else at.x.where(problem.F.samples.expand(check.residual.isfinite()), torch.nan)
    return Outcome(
        x=x,
        image=at.image,
        report=Report(steps, check.excess <= 1, check.residual, backend, check.relative),
        passed=check.passed,
        stalled=check.stalled,
        trace=_stacked(trace, check.residual) if tracing else None,
        iterates=[kept.get(step, x) for step in kept_steps],
        graph=at.graph,
    )


def _advance(iteration: Iteration, steps: int, passed: Tensor | None, held: Tensor | None) -> Tensor:
    """The iterate after ``steps`` in all. Samples that have ``passed`` keep their ``held`` state."""
    if passed is not None and held is not None:
        while iteration.taken < steps:
            iteration.step()
        iteration.state = held.where(passed, iteration.state)
    return iteration.advance(steps)


def _first_gap(start: Start, each_step: bool) -> int:
    """The steps before the first check. On a small state, a check costs more than a step or two."""
    if start.warm:
        return 0
    if each_step:
        return 1
    return 6 if start.x.numel() <= 16_384 else 3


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
