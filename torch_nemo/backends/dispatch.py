"""The list of back ends, and what surrounds a solve in any of them."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar

import torch

from torch_nemo.backends.base import Backend, Declined, Equation, Plan, chosen
from torch_nemo.backends.dissection.backend import Dissection
from torch_nemo.backends.native.graphs import NativeGraphSweeps
from torch_nemo.backends.native.patches import NativeDissection
from torch_nemo.backends.native.scan import NativeScan
from torch_nemo.backends.native.sweeps import NativeSweeps
from torch_nemo.backends.native.weights import NativeWeights
from torch_nemo.backends.parallel_scan import ParallelScan
from torch_nemo.backends.rounding import rounded_outcome
from torch_nemo.backends.torch_loop import TorchLoop
from torch_nemo.backends.torch_scan import TorchScan
from torch_nemo.modes import outside_selective_checkpoint
from torch_nemo.norms import Contraction
from torch_nemo.precision import in_float64
from torch_nemo.solution import Outcome, Record
from torch_nemo.solvers.failure import FailureContext, announce
from torch_nemo.solvers.limits import TooCoarse, tolerance
from torch_nemo.solvers.stopping import with_tolerance

Result = TypeVar("Result")

#: Each job goes to the first of these that does not decline it. The last two take all that is left.
BACKENDS = [
    NativeWeights(),
    NativeSweeps(),
    NativeGraphSweeps(),
    NativeScan(),
    NativeDissection(),
    Dissection(),
    ParallelScan(),
    TorchLoop(),
    TorchScan(),
]
_OFFERS = {
    job: [(backend, getattr(backend, job)) for backend in BACKENDS if job in vars(type(backend))]
    for job in vars(Backend)
    if callable(getattr(Backend, job))
}


def run(job: Callable[..., Result | Declined], *arguments: Any, choice: str | None = None) -> Result:
    """Run a method of :class:`Backend`, under the user's ``choice``; by default, the one in force."""
    choice = choice or chosen()
    for backend, method in _OFFERS[job.__name__]:
        if choice == "torch" and backend.name != "torch":
            continue
        result = method(*arguments)
        if type(result) is not Declined:
            return result
        if result.reason and backend.name == "native" and job in (Backend.solve, Backend.scan):
            require_fallback(result.reason, choice)
    raise AssertionError(f"no back end took the job {job.__name__}")


def require_fallback(reason: str, choice: str | None = None) -> None:
    """Refuse a solve that the kernel cannot run, if the user has asked for the kernel."""
    if (choice or chosen()) == "native":
        raise RuntimeError(f"The native back end cannot run this solve: {reason}. Use nemo.backend('auto').")


def solve(equation: Equation, plan: Plan, record: Record, keeps_image: bool = True) -> Outcome:
    """Solve outside autograd, put the report into ``record``, and announce any failure.

    The outcome's ``image`` is ``Ax + c``, which only a derivative needs.
    """
    with outside_selective_checkpoint():
        contraction = None
        if plan.unchecked:  # The map is refused unless it contracts under some weights.
            contraction = equation.A.contraction(equation.eta, equation.c)
            equation, plan = vouched_for(equation, plan, contraction)
        elif plan.margin is None:
            plan = replace(plan, margin=_margin(equation))
        try:
            outcome = run(Backend.solve, equation, plan, keeps_image, choice=plan.backend)
        except TooCoarse:
            outcome = _solve_in_float64(equation, plan, keeps_image)
        if plan.rounded_to is not None:  # The report speaks of x as the caller will have it.
            dtype = getattr(torch, plan.rounded_to)
            outcome = rounded_outcome(equation, plan.activation, outcome, dtype, equation.c)
        record.keep(outcome, plan.backward)
        if not outcome.passed and plan.solver.on_failure != "ignore":
            samples = equation.A.samples(equation.c)
            excused = ~samples.size(equation.c).isfinite() if plan.backward else None
            announce(plan.solver, outcome, FailureContext(plan.backward, excused, dtype=plan.rounded_to))
    return outcome if contraction is None else outcome._replace(contraction=contraction)


def vouched_for(equation: Equation, plan: Plan, contraction: Contraction) -> tuple[Equation, Plan]:
    """What a check of the map has found, so that no later solve with it need check again."""
    joinable = plan.joinable and not isinstance(contraction.mu, torch.Tensor)
    checked = replace(plan, unchecked=False, margin=1 - contraction.mu, joinable=joinable)
    return equation._replace(eta=contraction.eta), checked


def _margin(equation: Equation) -> float:
    """``1 − μ(A)``."""
    margin = 1 - equation.A.measures(equation.eta, equation.c).max().item()
    return margin if margin > 0 else 1.0  # NaN weights fail in any case.


def _solve_in_float64(equation: Equation, plan: Plan, keeps_image: bool) -> Outcome:
    """The solve keeps the tolerance of float32, and its result is rounded to that."""
    A, c, *optional = equation
    wide = Equation(
        A.converted(in_float64), in_float64(c), *(t if t is None else in_float64(t) for t in optional)
    )
    if plan.solver.tol != 0:
        plan = replace(plan, solver=with_tolerance(plan.solver, tolerance(plan.solver.tol, torch.float32)))
    outcome = run(Backend.solve, wide, plan, keeps_image, choice=plan.backend)
    return rounded_outcome(wide, plan.activation, outcome, torch.float32, c)
