"""Methods for one monotone operator. On a layer, that operator is ``x − φ(Ax + c)``."""

import math
from dataclasses import dataclass

from torch import Tensor

from torch_nemo.activations.base import Step
from torch_nemo.operators.base import smallest
from torch_nemo.operators.problem import Problem
from torch_nemo.solvers.base import Iteration
from torch_nemo.solvers.stepped import SteppedSolver


@dataclass(frozen=True)
class _WholeSolver(SteppedSolver):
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


@dataclass(frozen=True)
class ForwardStep(_WholeSolver):
    """``x ← x − αF(x)``; on a layer, ``x ← (1 − α)x + αφ(Ax + c)``. It needs no prox.

    On a weakly monotone problem it takes half of the largest step.
    """

    def _alpha(self, problem: Problem) -> Step:
        alpha = super()._alpha(problem)
        return alpha / 2 if problem.weak and isinstance(self.step, str) else alpha

    def _in_range(self, problem: Problem) -> bool:
        if problem.weak and not isinstance(self.step, str):
            return self.step < self._limit(problem)
        return super()._in_range(problem)

    def _iteration(self, problem: Problem, x0: Tensor, warm: bool, alpha: Step) -> Iteration:
        forward_step = problem.whole.forward_step
        return Iteration(x0, lambda x: forward_step(x, alpha))

    def _factor(self, problem: Problem, alpha: Step) -> float:
        return 1 - self._progress(problem, alpha)


@dataclass(frozen=True)
class ProximalPoint(_WholeSolver):
    """``x ← (Id + αF)⁻¹(x)``. Any step is proved; the default is ``10 / diagL``.

    A longer step means fewer steps and, unless ``F`` is affine, a longer inner solve in each.
    """

    _default_step = 10.0
    _max_step = math.inf

    def _iteration(self, problem: Problem, x0: Tensor, warm: bool, alpha: Step) -> Iteration:
        return Iteration(x0, problem.whole.resolvent_map(alpha))

    def _factor(self, problem: Problem, alpha: Step) -> float:
        return 1 / (1 + self._progress(problem, alpha))


@dataclass(frozen=True)
class Cayley(_WholeSolver):
    """``x ← 2 (Id + αF)⁻¹(x) − x``, for strongly monotone problems."""

    def _averaging(self, problem: Problem) -> float:
        if problem.weak:
            raise ValueError(
                "Cayley has no guarantee on a weakly monotone problem: its map is only nonexpansive there, "
                "and can cycle for ever. Use ProximalPoint, which is its averaged form."
            )
        return 1.0

    def _iteration(self, problem: Problem, x0: Tensor, warm: bool, alpha: Step) -> Iteration:
        resolvent = problem.whole.resolvent_map(alpha)
        return Iteration(x0, lambda x: 2 * resolvent(x) - x)

    def _factor(self, problem: Problem, alpha: Step) -> float:
        progress = self._progress(problem, alpha)
        return (1 - progress) / (1 + progress)
