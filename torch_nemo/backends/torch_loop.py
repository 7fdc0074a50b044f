"""The back end that runs any constraint and any solver, on any map and device, in PyTorch operations."""

import math
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from torch_nemo import norms
from torch_nemo.activations.builtin import Linearised
from torch_nemo.backends.base import Backend, Constrained, Equation, Plan
from torch_nemo.constraints import Bound, Constraint
from torch_nemo.maps.base import Products, RecurrentMap, Transposed
from torch_nemo.memo import Memo, same_values
from torch_nemo.modes import reading_pays
from torch_nemo.operators import Problem, Subdifferential
from torch_nemo.operators.error_bounds import adjoint_error
from torch_nemo.operators.network import Recurrence
from torch_nemo.operators.problem import Policy
from torch_nemo.precision import full_precision
from torch_nemo.solution import Outcome
from torch_nemo.solvers.limits import TooCoarse, limits
from torch_nemo.solvers.loop import Start, run

#: A solve of fixed steps cannot look at A, and takes its rows to add up to this at least.
_LEAST_MAGNITUDE = 3


class TorchLoop(Backend):
    def constrain(self, constraint: Constraint, raw: Tensor, bound: Bound) -> Constrained:
        return Constrained(constraint.apply(raw, bound))

    def solve(self, equation: Equation, plan: Plan, keeps_image: bool) -> Outcome:
        if equation.slopes is None:
            equation = equation._replace(c=without_infinity(equation.c))
        outcome = run_loop(equation, plan)
        # A user's solver may still hold the tensor that it returned.
        return outcome if keeps_image or plan.backward else outcome._replace(x=outcome.x.clone())

    def map_gradients(
        self, A: RecurrentMap, w: Tensor, x: Tensor, needed: Sequence[bool]
    ) -> list[Tensor | None]:
        return A.gradients(w, x, needed)

    equal = staticmethod(same_values)
    log_norm_bound = staticmethod(norms.log_norm_bound)


def without_infinity(c: Tensor) -> Tensor:
    """``c`` with NaN in the place of infinity, which a bounded activation would hide."""
    if reading_pays(c) and math.isfinite(c.sum().item()):
        return c
    return c.nan_to_num(torch.nan, torch.nan, torch.nan)


def run_loop(
    equation: Equation, plan: Plan, products: Products | None = None, backend: str = "torch"
) -> Outcome:
    """Pose the equation as a problem, and run the loop on it. ``products`` replaces the map's own."""
    A, c, slopes, x0, eta, slope_error = equation
    with full_precision(c):
        magnitude = None if c.dtype == torch.float64 else _unread_magnitude(equation, plan)
        # To find an inverse in the layer's memo, the solve would have to compare values.
        memo = Memo() if plan.memo is None or plan.solver._has_fixed_steps else plan.memo
        F = Recurrence(A, c, eta, memo, products)
        activation = plan.activation if slopes is None else Linearised(plan.activation, F.arrange(slopes))
        margin = plan.margin.to(c) if isinstance(plan.margin, Tensor) else plan.margin
        problem = Problem(
            F, Subdifferential.of(activation), policy=Policy(margin=margin, unread_magnitude=magnitude)
        )
        if x0 is None:
            start = Start(torch.zeros_like(F.c), warm=False, image=F.c if A.linear else None)
        else:
            start = Start(F.arrange(x0.nan_to_num(0, 0, 0)), warm=True)
        outcome = run(plan.solver, problem, start, plan.tracing, backend=backend)
        if not isinstance(A, Transposed):
            return outcome
        assert outcome.sums is not None
        bound = adjoint_error(problem, A, outcome.x, outcome.sums, slope_error)
        return outcome._replace(report=replace(outcome.report, error_bound=bound))


def _unread_magnitude(equation: Equation, plan: Plan) -> Tensor | None:
    """The row sums of ``|A|``, for the first check to read. A large one needs float64."""
    A, c = equation[:2]
    largest = limits(plan.solver.tol, plan.margin, c.dtype).largest_magnitude
    if not isinstance(largest, Tensor) and largest < _LEAST_MAGNITUDE and plan.solver._has_fixed_steps:
        raise TooCoarse
    magnitude = A.magnitude(c)
    if not reading_pays(c):
        return magnitude
    if (magnitude > A.samples(c).spread(largest)).any():
        raise TooCoarse
    return None
