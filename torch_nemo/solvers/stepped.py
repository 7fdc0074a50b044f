"""What the methods with a step size share: choosing the step, and stating what is proved of it."""

import math
import warnings
from dataclasses import dataclass
from typing import ClassVar, Literal

from torch import Tensor

from torch_nemo.activations.base import Step
from torch_nemo.errors import ConvergenceWarning, check_number
from torch_nemo.operators.base import largest, smallest
from torch_nemo.operators.problem import Problem
from torch_nemo.solvers.base import Guarantee, Solver
from torch_nemo.solvers.iteration import Iteration


@dataclass(frozen=True)
class SteppedSolver(Solver):
    """A solver with a step size.

    Args:
        step: ``"per_unit"`` gives each unit the largest step that is proved for it; ``"uniform"`` gives
            all the smallest of those; a number is used as it is, with a warning if it has no guarantee.
            A ``Function``, a ``G`` that is not entrywise and a weakly monotone problem get uniform steps.
    """

    step: Literal["per_unit", "uniform"] | float = "per_unit"

    #: The default step, and the end of the proved range, in units of ``1 / diagL``.
    _default_step: ClassVar[float] = 1.0
    _max_step: ClassVar[float] = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.step not in ("per_unit", "uniform"):
            allowed = "'per_unit', 'uniform' or a positive number"
            if isinstance(self.step, str):
                raise ValueError(f"step must be {allowed}; got {self.step!r}")
            object.__setattr__(self, "step", check_number("step", self.step, allowed, lambda a: a > 0))

    def _diagonal(self, problem: Problem) -> Step:
        """The ``diagL`` that limits the step, for each unit where that is known."""
        raise NotImplementedError

    def _iteration(self, problem: Problem, x0: Tensor, warm: bool, alpha: Step) -> Iteration:
        """The method's plain map, which is nonexpansive for a step in range."""
        raise NotImplementedError

    def _factor(self, problem: Problem, alpha: Step) -> float:
        """The Lipschitz constant of that map."""
        raise NotImplementedError

    def _averaging(self, problem: Problem) -> float:
        """The weight of the plain map in a step. Raises if the method has no guarantee on the problem."""
        return 1.0

    def _alpha(self, problem: Problem) -> Step:
        if not isinstance(self.step, str):
            return self.step
        diagonal = self._diagonal(problem)
        per_unit = problem.F.strong and (problem.G is None or problem.activation is not None)
        if self.step == "uniform" or not per_unit:
            diagonal = problem.F.largest_in_sample(diagonal)
        if not isinstance(diagonal, Tensor):
            return self._default_step / (diagonal or 1.0)
        return diagonal.reciprocal() if self._default_step == 1 else self._default_step / diagonal

    def _limit(self, problem: Problem) -> float:
        diag_lipschitz = largest(self._diagonal(problem))
        return self._max_step / diag_lipschitz if diag_lipschitz > 0 else math.inf

    def _in_range(self, problem: Problem) -> bool:
        return isinstance(self.step, str) or self.step <= self._limit(problem) * (1 + 1e-6)

    def checked_step(self, problem: Problem) -> Step:
        """The step, with a warning if it has no guarantee."""
        if problem.proved and problem.policy.may_read and not self._in_range(problem):
            warnings.warn(
                f"step={self.step} is outside the proved range of {type(self).__name__} on this problem, "
                f"which ends at {self._limit(problem):.6g}. The solve may diverge.",
                ConvergenceWarning,
                stacklevel=2,
            )
        return self._alpha(problem)

    def start_averaged(self, problem: Problem, x0: Tensor, warm: bool, theta: float) -> Iteration:
        """Begin the method's plain map, with the weight ``theta`` in each step."""
        iteration = self._iteration(problem, x0, warm, self.checked_step(problem))
        return iteration if theta == 1 else iteration.averaged(theta)

    def guarantee_averaged(self, problem: Problem, theta: float) -> Guarantee:
        """What is proved of :meth:`start_averaged`."""
        alpha = self._alpha(problem)
        factor = 1 - theta * (1 - self._factor(problem, alpha)) if self._in_range(problem) else math.inf
        return Guarantee(alpha, self._limit(problem), factor)

    def start(self, problem: Problem, x0: Tensor, warm: bool) -> Iteration:
        return self.start_averaged(problem, x0, warm, self._averaging(problem))

    def guarantee_on(self, problem: Problem) -> Guarantee:
        return self.guarantee_averaged(problem, self._averaging(problem))


@dataclass(frozen=True)
class UnsplitSolver(SteppedSolver):
    """A method that sees one monotone operator. On a layer, that is ``x − φ(Ax + c)``."""

    def _diagonal(self, problem: Problem) -> Step:
        if problem.has_forward_step:
            return problem.whole.diagonal
        if self._max_step == math.inf:
            return problem.F.diagonal
        raise ValueError(
            f"{type(self).__name__} has no guarantee for a Subdifferential in ℓ1 unless F is affine and "
            "strongly monotone, because x − φ(x − F(x)) need not be monotone there. Use ForwardBackward."
        )

    def _progress(self, problem: Problem, alpha: Step) -> float:
        """``αc``, at the unit where it is least."""
        return smallest(alpha * problem.whole.margins)
