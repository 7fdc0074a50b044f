"""Give an equation to a back end, in a precision that can judge it, and report how the solve went."""

from dataclasses import replace

import torch

from torch_nemo.backends.base import Backend, Equation, Plan, TooCoarse
from torch_nemo.backends.choice import chosen, refusal
from torch_nemo.backends.native.graphs import NativeGraphSweeps
from torch_nemo.backends.native.sweeps import NativeSweeps
from torch_nemo.backends.rounding import rounded_outcome
from torch_nemo.backends.torch_loop import TorchLoop
from torch_nemo.maps.base import Transposed
from torch_nemo.maps.graph import Graph
from torch_nemo.precision import in_float64
from torch_nemo.solution import Outcome, Record
from torch_nemo.solvers.failure import FailureContext, announce
from torch_nemo.solvers.limits import tolerance
from torch_nemo.solvers.stopping import with_tolerance

_TORCH, _NATIVE, _NATIVE_ON_GRAPHS = TorchLoop(), NativeSweeps(), NativeGraphSweeps()


def execute(equation: Equation, plan: Plan, record: Record, keeps_image: bool = True) -> Outcome:
    """Solve outside autograd, put the report into ``record``, and announce any failure.

    The outcome's ``image`` is ``Ax + c``, which only a derivative needs.
    """
    if torch.jit.is_tracing():
        raise RuntimeError("torch.jit.trace would fix the number of steps of a solve; use torch.export")
    if plan.unchecked:
        equation = equation._replace(eta=equation.A.checked_eta(equation.eta, equation.c))
    if plan.unchecked or plan.margin is None:
        plan = replace(plan, margin=_measured_margin(equation))
    backend = _pick(equation, plan, record)
    try:
        outcome = backend.solve(equation, plan, record, keeps_image)
    except TooCoarse:
        wide, wide_plan = _widened(equation, plan)
        outcome = backend.solve(wide, wide_plan, record, keeps_image)
        outcome = rounded_outcome(wide, plan.activation, outcome, torch.float32, equation.c)
    if plan.rounded_to is not None:  # The report speaks of x as the caller will have it.
        outcome = rounded_outcome(
            equation, plan.activation, outcome, getattr(torch, plan.rounded_to), equation.c
        )
    record.keep(outcome, plan.backward)
    if not outcome.passed:
        excused = ~equation.A.samples.size(equation.c).isfinite() if plan.backward else None
        announce(plan.solver, outcome, FailureContext(plan.backward, excused, dtype=plan.rounded_to))
    return outcome


def _pick(equation: Equation, plan: Plan, record: Record) -> Backend:
    # The backward pass may run after the user's `backend` block has ended, or in another thread.
    name = record.backend_choice = record.backend_choice or chosen() or "auto"
    if name == "torch":
        return _TORCH
    A = equation.A.original if isinstance(equation.A, Transposed) else equation.A
    native = _NATIVE_ON_GRAPHS if type(A) is Graph else _NATIVE
    obstacle = native.obstacle(equation, plan, record)
    if name == "auto":
        return native if obstacle is None and native.pays(equation) else _TORCH
    if obstacle is not None:
        raise refusal(obstacle)
    return native


def _measured_margin(equation: Equation) -> float:
    """``1 − μ(A)``. Weights that are not finite give 1, since their solve fails in any case."""
    margin = 1 - equation.A.measures(equation.eta, equation.c).max().item()
    return margin if margin > 0 else 1.0


def _widened(equation: Equation, plan: Plan) -> tuple[Equation, Plan]:
    """The same solve in float64, with the tolerance of float32."""
    A, c, *optional = equation
    wide = Equation(
        A.converted(in_float64), in_float64(c), *(t if t is None else in_float64(t) for t in optional)
    )
    if plan.solver.tol == 0:
        return wide, plan
    return wide, replace(plan, solver=with_tolerance(plan.solver, tolerance(plan.solver.tol, torch.float32)))
