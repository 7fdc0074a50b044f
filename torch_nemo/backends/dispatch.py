"""Give an equation to a back end, in a precision that can judge it, and report how the solve went."""

from dataclasses import replace
from typing import cast

import torch
from torch import Tensor

from torch_nemo.backends import weights
from torch_nemo.backends.base import Backend, Equation, Plan, TooCoarse
from torch_nemo.backends.choice import chosen, refusal
from torch_nemo.backends.native.graphs import NativeGraphSweeps
from torch_nemo.backends.native.sweeps import NativeSweeps
from torch_nemo.backends.rounding import rounded_outcome
from torch_nemo.backends.torch_loop import TorchLoop
from torch_nemo.backends.weights import Job, Origin
from torch_nemo.maps.base import Transposed
from torch_nemo.maps.dense import Dense
from torch_nemo.maps.graph import Graph
from torch_nemo.modes import is_jit_tracing
from torch_nemo.precision import in_float64
from torch_nemo.solution import Outcome, Record
from torch_nemo.solvers.failure import FailureContext, announce
from torch_nemo.solvers.limits import tolerance
from torch_nemo.solvers.stopping import with_tolerance

_TORCH, _NATIVE, _NATIVE_ON_GRAPHS = TorchLoop(), NativeSweeps(), NativeGraphSweeps()
#: The native sweeps can take on a constraint or its gradient in the same call. This asks for neither.
_NOTHING: Job = {}


def execute(
    equation: Equation, plan: Plan, record: Record, keeps_image: bool = True, origin: Origin | None = None
) -> Outcome:
    """Solve outside autograd, put the report into ``record``, and announce any failure.

    The outcome's ``image`` is ``Ax + c``, which only a derivative needs. With an ``origin``, the map's weight
    is written first.
    """
    if is_jit_tracing():
        raise RuntimeError("torch.jit.trace would fix the number of steps of a solve; use torch.export")
    backend, fused = _pick(equation, plan, record), _NOTHING
    if origin is not None:
        job = origin.weight_job(*equation.A.tensors())
        if backend is _NATIVE:
            fused = {"constraint": job}
        else:
            weights.run(job)
    return _run(backend, equation, plan, record, keeps_image, fused)


def execute_with_gradients(
    adjoint: Equation, plan: Plan, record: Record, origin: Origin, x: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Solve the adjoint at the equilibrium ``x``, for the gradients in ``c``, the weight and the raw weights.

    Only the gradient in a learned ``eta`` needs the second. Without one, the third takes over its memory.
    """
    backend, A = _pick(adjoint, plan, record), adjoint.A.transposed()
    (weight,), fused = A.tensors(), _NOTHING
    in_weight = weights.empty_like(weight)
    in_raw = weights.empty_like(weight) if origin.similar else in_weight
    if backend is _NATIVE and type(A) is Dense:
        fused = {"constraint": origin.gradient_job(weight, in_weight, in_raw), "equilibrium": x}
    outcome = _run(backend, adjoint, plan, record, False, fused)
    if not outcome.has_gradients:
        (in_weight,) = cast(list[Tensor], A.gradients(outcome.x, x, [True]))
        weights.run(origin.gradient_job(weight, in_weight, in_raw))
    return outcome.x, in_weight, in_raw


def _run(
    backend: Backend, equation: Equation, plan: Plan, record: Record, keeps_image: bool, fused: Job
) -> Outcome:
    if plan.unchecked:
        equation = equation._replace(eta=equation.A.checked_eta(equation.eta, equation.c))
    if plan.unchecked or plan.margin is None:
        plan = replace(plan, margin=_measured_margin(equation))
    try:
        outcome = backend.solve(equation, plan, record, keeps_image, **fused)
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
