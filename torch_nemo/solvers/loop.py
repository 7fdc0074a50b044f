"""The one loop. It owns the budget, the checks, non-finite values and failure."""

import math
import warnings

import torch
from torch import Tensor

from torch_nemo.errors import ConvergenceError, ConvergenceWarning
from torch_nemo.operators.problem import Problem
from torch_nemo.solution import Record, Report
from torch_nemo.solvers.base import Solver
from torch_nemo.solvers.stepped import SteppedSolver
from torch_nemo.solvers.stopping import Gauge


def run(
    solver: Solver, problem: Problem, x0: Tensor, warm: bool, record: Record, backward: bool = False
) -> tuple[Tensor, Report]:
    """Solve ``problem`` from ``x0``, and leave the report in ``record``.

    A check costs about as much as a step, so checks go where the observed contraction says that the
    tolerance will be met.
    """
    if torch.jit.is_tracing():
        raise RuntimeError("torch.jit.trace would fix the number of steps of a solve; use torch.export")
    iteration = solver.start(problem, x0, warm)
    gauge = Gauge(problem, x0, warm, solver.tol)
    tracing, trace = record.tracing and not backward, []
    steps, gap = 0, 0 if warm else 1 if tracing else _first_check(x0)
    while True:
        steps = min(steps + gap, solver.max_iter)
        x = iteration.advance(steps) if steps else x0
        previous = gauge.worst
        gauge.measure(x, last=steps == solver.max_iter)
        if tracing and steps:
            trace.append(gauge.residual)
        if steps == solver.max_iter or (gauge.worst <= 1 and solver.tol != 0):
            break
        gap = iteration.pace(*_forecast(previous, gauge.worst, gap))
        gap = 1 if tracing else gap

    report = Report(steps, gauge.converged, gauge.residual)
    if not gauge.finite:
        x = x.where(gauge.residual.isfinite()[(..., *[None] * problem.F.dims)], torch.nan)
    if tracing:
        record.trace = torch.stack(trace) if trace else x.new_empty(0, *gauge.residual.shape)
    if backward:
        record.backward = report
    else:
        record.forward = report
    if (gauge.worst > 1 or not gauge.finite) and solver.on_failure != "ignore" and not report.converged.all():
        message = _explain(solver, problem, report, backward)
        if solver.on_failure == "raise":
            raise ConvergenceError(message)
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
    return x, report


def _first_check(x0: Tensor) -> int:
    """When to check a cold solve first. On a small state, a check costs more than a step or two."""
    return 6 if x0.numel() <= 16_384 else 3


def _forecast(before: float, now: float, steps: int) -> tuple[float, float]:
    """The contraction per step between two checks, and how many more steps it takes to reach 1."""
    if not math.isfinite(before):
        return 0.0, 2
    if not 1 < now < before:
        return 1.0, math.inf
    log_rate = (math.log(now) - math.log(before)) / steps
    return math.exp(log_rate), max(1, math.log(now) / -min(log_rate, -1e-12))


def _explain(solver: Solver, problem: Problem, report: Report, backward: bool) -> str:
    finite = report.residual.isfinite()
    slow, total = finite & ~report.converged, finite.numel()
    role, option = ("backward", "backward_solver") if backward else ("forward", "solver")
    message = f"The {role} solve with {type(solver).__name__} did not converge."
    if not finite.all():
        source = "incoming gradient" if backward else "input"
        message += (
            f" {int((~finite).sum())} of {total} samples are non-finite: the {source} or the weights hold "
            "NaN or inf, or the iteration diverged."
        )
    if slow.any():
        message += (
            f" After {report.iterations} steps, {int(slow.sum())} of {total} samples miss the tolerance, "
            f"with residuals up to {report.residual[slow].max().item():.1e}. Raise max_iter or tol on the "
            f"{option}."
        )
        if not problem.proved:
            message += " The cell may also fail to contract, be random, or mix its samples."
        elif problem.weak:
            message += " A weakly monotone problem may also have no zero."
        elif isinstance(solver, SteppedSolver):
            message += " nemo.Auto accelerates slow solves."
    return message
