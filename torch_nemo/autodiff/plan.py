"""All that a differentiable solve needs besides its tensors, and running it on plain ones."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torch_nemo.activations import Activation
from torch_nemo.backends import Equation, Task, solve_task
from torch_nemo.backends.choice import chosen
from torch_nemo.memo import Memo
from torch_nemo.registry import Registered
from torch_nemo.solution import Outcome, Record
from torch_nemo.solvers import Solver
from torch_nemo.solvers.failure import Circumstances, announce

#: The dtypes that are solved in float32 and then rounded, by the names that a plan holds.
_HALVES = {"float16": torch.float16, "bfloat16": torch.bfloat16}


@dataclass
class Plan(Registered):
    made_for_a_call = True

    activation: Activation
    solver: Solver
    backward_solver: Solver
    #: Whether the map has yet to be shown well posed.
    unchecked: bool = False
    #: The name of the 16-bit dtype that the caller rounds ``x`` to, if it does.
    rounded_to: str | None = None
    #: Whether this solve is for a derivative.
    backward: bool = False
    #: The back end that was chosen when the call began; None for the one chosen when it runs.
    backend: str | None = None
    #: A lower bound on ``1 − μ(A)``; None if the solve must work one out. A small one tightens the tolerance.
    margin: float | None = None

    def on_backend(self, name: str | None) -> "Plan":
        return Plan(**{**vars(self), "backend": name})

    def derivative(self) -> "Plan":
        """The plan for the adjoint or the tangent equation."""
        return Plan(
            self.activation,
            self.solver,
            self.backward_solver,
            self.unchecked,
            backward=True,
            backend=self.backend,
            margin=self.margin,
        )


def half_name(dtype: torch.dtype) -> str | None:
    """The value of ``Plan.rounded_to`` for an output in ``dtype``."""
    if dtype == torch.float16:
        return "float16"
    return "bfloat16" if dtype == torch.bfloat16 else None


class Solved(NamedTuple):
    """A solve's results in the form that ``torch.func`` and compiled graphs can carry: as tensors."""

    x: Tensor
    #: ``Ax + c``, from which the backward pass takes the activation's slopes.
    image: Tensor
    converged: Tensor
    residual: Tensor
    iterations: Tensor

    @classmethod
    def of(cls, outcome: Outcome) -> "Solved":
        x, image, report = outcome[:3]
        assert image is not None
        return cls(
            x, image, report.converged, report.residual, x.new_full((), report.iterations, dtype=torch.int64)
        )


def execute(plan: Plan, equation: Equation, record: Record, memo: Memo, keeps_image: bool = True) -> Outcome:
    """Solve with no graph, put the report into ``record``, and announce any failure."""
    if torch.jit.is_tracing():
        raise RuntimeError("torch.jit.trace would fix the number of steps of a solve; use torch.export")
    if plan.unchecked:
        equation = equation._replace(eta=equation.A.checked_eta(equation.eta, equation.c))
    margin = _measured_margin(equation) if plan.unchecked or plan.margin is None else plan.margin
    solver = plan.backward_solver if plan.backward else plan.solver
    task = Task(
        equation,
        plan.activation,
        solver,
        memo,
        margin,
        tracing=record.tracing and not plan.backward,
        keeps_image=keeps_image,
    )
    outcome = solve_task(
        task,
        plan.backend or chosen() or "auto",
        None if plan.rounded_to is None else _HALVES[plan.rounded_to],
    )
    record.keep(outcome, plan.backward)
    if not outcome.passed:
        excused = ~equation.A.samples.size(equation.c).isfinite() if plan.backward else None
        announce(solver, outcome, Circumstances(plan.backward, excused, dtype=plan.rounded_to))
    return outcome


def _measured_margin(equation: Equation) -> float:
    """``1 − μ(A)``. Weights that are not finite give 1, since their solve fails in any case."""
    margin = 1 - equation.A.measures(equation.eta, equation.c).max().item()
    return margin if margin > 0 else 1.0
