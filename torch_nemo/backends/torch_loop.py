"""The back end that runs any solver, on any map and device, in PyTorch operations."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torch_nemo.activations.builtin import Linearised
from torch_nemo.backends.base import Backend, Equation, Plan, TooCoarse
from torch_nemo.maps.base import Products, Transposed
from torch_nemo.memo import Memo
from torch_nemo.operators import Problem, Subdifferential
from torch_nemo.operators.error_bounds import adjoint_error
from torch_nemo.operators.network import Recurrence
from torch_nemo.operators.problem import Evaluation
from torch_nemo.precision import full_precision
from torch_nemo.solution import Outcome, Record
from torch_nemo.solvers.limits import limits
from torch_nemo.solvers.loop import Start, run


class TorchLoop(Backend):
    def solve(self, equation: Equation, plan: Plan, record: Record, keeps_image: bool) -> Outcome:
        return run_loop(equation._replace(c=without_infinity(equation.c)), plan, record)


def without_infinity(c: Tensor) -> Tensor:
    """``c`` with NaN in the place of infinity, which a bounded activation would hide."""
    return c if math.isfinite(c.sum().item()) else c.where(c.isfinite(), torch.nan)


def run_loop(
    equation: Equation, plan: Plan, record: Record, products: Products | None = None, backend: str = "torch"
) -> Outcome:
    """Pose the equation as a problem, and run the loop on it. ``products`` replaces the map's own."""
    A, c, slopes, x0, eta = equation
    with full_precision(c):
        largest = limits(plan.solver.tol, plan.margin, c.dtype).largest_magnitude
        if largest < math.inf and A.magnitude(c).max().item() > largest:
            raise TooCoarse
        F = Recurrence(A, c, eta, record.memo or Memo(), products)
        activation = plan.activation if slopes is None else Linearised(plan.activation, F.arrange(slopes))
        if x0 is None:
            start = Start(torch.zeros_like(F.c), warm=False, image=F.c if A.linear else None)
        else:
            start = Start(F.arrange(x0.nan_to_num(0, 0, 0)), warm=True)
        problem = Problem(F, Subdifferential.of(activation))
        problem.margin = plan.margin
        outcome = run(plan.solver, problem, start, record.tracing and not plan.backward, backend=backend)
        if not isinstance(A, Transposed):
            return outcome
        assert outcome.image is not None
        bound = adjoint_error(problem, A, Evaluation(outcome.x, outcome.image))
        return outcome._replace(report=replace(outcome.report, error_bound=bound))
