"""The forward step, or explicit Euler method."""

from dataclasses import dataclass
from functools import partial

from torch import Tensor

from torch_nemo.activations.base import Step
from torch_nemo.operators.base import Operator
from torch_nemo.operators.problem import Problem
from torch_nemo.solvers.iteration import Iteration
from torch_nemo.solvers.stepped import UnsplitSolver


def _step(F: Operator, alpha: Step, x: Tensor, image: Tensor | None = None) -> Tensor:
    """``x ← x − αF(x)``. For a layer, ``F(x) = x − φ(Ax + c)``, so that is ``(1 − α)x + αφ(Ax + c)``."""
    return F.forward_step(x, alpha, image)


@dataclass(frozen=True)
class ForwardStep(UnsplitSolver):
    """``x ← x − αF(x)``; on a layer, ``x ← (1 − α)x + αφ(Ax + c)``. It needs no prox.

    On a weakly monotone problem it takes half of the largest step.

    ``step`` is ``"per_unit"``, ``"uniform"`` (the paper's) or a number. See :class:`Solver` for the rest.

    >>> layer = nemo.Equilibrium(3, 4, solver=ForwardStep(step=0.5))
    >>> layer.solve(torch.ones(2, 3)).converged
    tensor([True, True])
    """

    def _iteration(self, problem: Problem, x0: Tensor, warm: bool, alpha: Step) -> Iteration:
        step = partial(_step, problem.whole, alpha)
        if problem.G is not None and problem.activation is None:  # A check evaluates only one of the terms.
            return Iteration(x0, step)
        return Iteration(x0, step, shortcut=lambda at: step(at.x, at.image))

    # What is proved of the step.

    def _alpha(self, problem: Problem) -> Step:
        alpha = super()._alpha(problem)
        return alpha / 2 if problem.weak and isinstance(self.step, str) else alpha

    def _in_range(self, problem: Problem) -> bool:
        if problem.weak and not isinstance(self.step, str):
            return self.step < self._limit(problem)
        return super()._in_range(problem)

    def _factor(self, problem: Problem, alpha: Step) -> float:
        return 1 - self._progress(problem, alpha)
