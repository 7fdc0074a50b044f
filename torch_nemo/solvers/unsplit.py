"""The base of the methods that see one monotone operator. On a layer, it is ``x − φ(Ax + c)``."""

import math
from dataclasses import dataclass

from torch_nemo.activations.base import Step
from torch_nemo.operators.base import smallest
from torch_nemo.operators.problem import Problem
from torch_nemo.solvers.stepped import SteppedSolver


@dataclass(frozen=True)
class UnsplitSolver(SteppedSolver):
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
