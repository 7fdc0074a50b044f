"""The solver interface: options, a state and its step."""

import math
from dataclasses import dataclass
from typing import ClassVar, Literal

import torch
from torch import Tensor

from torch_nemo.activations.base import Map, Step
from torch_nemo.errors import check_choice, check_count, check_number
from torch_nemo.operators.base import Operator
from torch_nemo.operators.general import pose
from torch_nemo.operators.problem import Problem


@dataclass(frozen=True)
class Guarantee:
    """What is proved of a solver on one problem.

    Attributes:
        step: The step that it takes: a number, or one for each unit.
        max_step: The proved range of a single step for all units is ``0 < α ≤ max_step``.
            For the forward step on a weakly monotone problem, the end is left out.
        factor: Each step shrinks the distance to the solution by this factor at least. It is 1 where
            the method converges with no linear rate, and inf where the step is outside the proved range.
    """

    step: Step
    max_step: float
    factor: float


class Iteration:
    """One solve in progress: a state, the map that updates it, and how to read ``x`` from it.

    ``taken`` is the number of steps that ``state`` already holds.
    """

    def __init__(self, state: Tensor, update: Map, read: Map | None = None, taken: int = 0) -> None:
        self.state, self.update, self.read, self.taken = state, update, read, taken

    def advance(self, steps: int) -> Tensor:
        """Go on until ``steps`` have been taken in all, and return ``x``."""
        while self.taken < steps:
            self.taken += 1
            self.state = self.update(self.state)
        return self.state if self.read is None else self.read(self.state)

    def pace(self, rate: float, remaining: float) -> int:
        """Steps to take before the next check, given the observed contraction and the steps it implies."""
        return math.ceil(min(remaining, max(2, min(2 * self.taken, 32), self.taken / 8)))

    def averaged(self, theta: float) -> "Iteration":
        """The Krasnosel'skii-Mann form of this iteration."""
        update = self.update
        return Iteration(self.state, lambda z: torch.lerp(z, update(z), theta), self.read, self.taken)


@dataclass(frozen=True, kw_only=True)
class Solver:
    """The base of all solvers. To add one, subclass it and write :meth:`update`.

    Args:
        tol: A sample has converged when its ℓ∞ residual is at most ``tol`` times its own ℓ∞ size, or as
            small as rounding lets it get. The default is 1e-4 in float32 and 1e-10 in float64.
            The error can be ``1 / (1 − γ)`` times the residual. With 0, all ``max_iter`` steps are run.
        max_iter: The most steps to take.
        on_failure: ``"warn"``, ``"raise"`` or ``"ignore"``: what to do if a sample has not converged.
    """

    tol: float | None = None
    max_iter: int = 5000
    on_failure: Literal["warn", "raise", "ignore"] = "warn"

    _backward_only: ClassVar[bool] = False

    def __post_init__(self) -> None:
        if self.tol is not None:
            tol = check_number("tol", self.tol, "None or a number of at least 0", lambda tol: tol >= 0)
            object.__setattr__(self, "tol", tol)
        object.__setattr__(self, "max_iter", check_count("max_iter", self.max_iter))
        check_choice("on_failure", self.on_failure, ("warn", "raise", "ignore"))

    def update(self, problem: Problem, x: Tensor) -> Tensor:
        """One step from ``x``, which it must not change in place."""
        raise NotImplementedError(f"{type(self).__name__} must define update or start")

    def start(self, problem: Problem, x0: Tensor, warm: bool) -> Iteration:
        """Begin a solve at ``x0``, which is zero unless ``warm``. Override it to keep another state."""
        return Iteration(x0, lambda x: self.update(problem, x))

    def guarantee(self, F: Operator, G: Operator | None = None) -> Guarantee:
        """The step, its proved range and the contraction factor for finding a zero of ``F + G``."""
        return self._guarantee(pose(F, G))

    def _guarantee(self, problem: Problem) -> Guarantee:
        raise NotImplementedError(f"{type(self).__name__} states no guarantee")
