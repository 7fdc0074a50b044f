"""The seam between what is solved and what runs the loop."""

from typing import NamedTuple

from torch import Tensor

from torch_nemo.activations import Activation
from torch_nemo.maps import RecurrentMap
from torch_nemo.memo import Memo
from torch_nemo.solution import Outcome
from torch_nemo.solvers import Solver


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


class Task(NamedTuple):
    """An equation, and how to solve it."""

    equation: Equation
    activation: Activation
    solver: Solver
    #: Keeps a factorisation between the solves of one layer.
    memo: Memo
    #: A lower bound on ``1 − μ(A)``.
    margin: float
    tracing: bool = False
    #: Whether the outcome must have its image.
    keeps_image: bool = True


class Backend:
    name: str

    def supports(self, task: Task) -> bool:
        return self.obstacle(task) is None

    def obstacle(self, task: Task) -> str | None:
        """Why this back end cannot run ``task``; None if it can."""
        raise NotImplementedError

    def pays(self, task: Task) -> bool:
        """Whether it is the faster choice for a task that it supports."""
        return True

    def solve(self, task: Task) -> Outcome:
        """Run ``task`` under the stopping rule. Raises ``TooCoarse`` if float32 is too coarse to judge it."""
        raise NotImplementedError


class TooCoarse(Exception):
    """The rounding of a float32 product is above the tolerance, so a residual could mean anything."""
