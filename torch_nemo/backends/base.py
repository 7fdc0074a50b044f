"""The seam between what is solved and what runs the loop."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torch_nemo.activations import Activation
from torch_nemo.maps import RecurrentMap
from torch_nemo.registry import Registered
from torch_nemo.solution import Outcome, Record
from torch_nemo.solvers import Solver

#: The dtypes that are solved in float32 and then rounded, with the names by which a plan holds them.
HALF_NAMES = {torch.float16: "float16", torch.bfloat16: "bfloat16"}


class Equation(NamedTuple):
    """The tensors of ``x = φ(Ax + c)``, for a batch."""

    A: RecurrentMap
    c: Tensor
    #: With these, the activation is ``v ↦ slopes ⊙ v``: that is the equation of every derivative.
    slopes: Tensor | None = None
    #: A warm start.
    x0: Tensor | None = None
    #: The weights under which ``μ(A) < 1``; None for ones.
    eta: Tensor | None = None


@dataclass
class Plan(Registered):
    """How an equation is to be solved. Compiled and exported graphs carry it as text, by these names."""

    made_for_a_call = True

    activation: Activation
    solver: Solver
    #: The solver for the derivatives of this solve.
    backward_solver: Solver
    #: Whether the map has yet to be shown well posed.
    unchecked: bool = False
    #: The name of the 16-bit dtype that the caller rounds ``x`` to, if it does.
    rounded_to: str | None = None
    #: Whether this solve is for a derivative.
    backward: bool = False
    #: A lower bound on ``1 − μ(A)``; None if the solve must work one out. A small one tightens the tolerance.
    margin: float | None = None

    def rounding_to(self, dtype: torch.dtype) -> "Plan":
        """The plan for a caller who rounds ``x`` to ``dtype``."""
        solvers, name = (self.solver, self.backward_solver), HALF_NAMES.get(dtype)
        return Plan(self.activation, *solvers, self.unchecked, name, self.backward, self.margin)

    def derivative(self) -> "Plan":
        """The plan for the adjoint or the tangent equation."""
        solver = self.backward_solver
        return Plan(self.activation, solver, solver, self.unchecked, backward=True, margin=self.margin)


class Backend:
    def obstacle(self, equation: Equation, plan: Plan, record: Record) -> str | None:
        """Why this back end cannot run the solve; None if it can."""
        return None

    def pays(self, equation: Equation) -> bool:
        """Whether it is the faster choice for an equation that it can solve."""
        return True

    def solve(self, equation: Equation, plan: Plan, record: Record, keeps_image: bool) -> Outcome:
        """Solve under the stopping rule, or raise ``TooCoarse``. The image is optional unless it is kept."""
        raise NotImplementedError


class TooCoarse(Exception):
    """The rounding of a float32 product is above the tolerance, so a residual could mean anything."""
