"""The proximal point, or implicit Euler, method."""

import math
from dataclasses import dataclass

from torch import Tensor

from torch_nemo.activations.base import Step
from torch_nemo.operators.problem import Problem
from torch_nemo.solvers.iteration import Iteration
from torch_nemo.solvers.stepped import UnsplitSolver


@dataclass(frozen=True)
class ProximalPoint(UnsplitSolver):
    """``x ← (Id + αF)⁻¹(x)``. Any step is proved; the default is ``10 / diagL``.

    A longer step means fewer steps and, unless ``F`` is affine, a longer inner solve in each.

    ``step`` is ``"per_unit"``, ``"uniform"`` (the paper's) or a number. See :class:`Solver` for the rest.

    >>> layer = nemo.Equilibrium(3, 4, solver=ProximalPoint())
    >>> layer.solve(torch.ones(2, 3)).converged
    tensor([True, True])
    """

    _default_step = 10.0
    _max_step = math.inf

    def _iteration(self, problem: Problem, x0: Tensor, warm: bool, alpha: Step) -> Iteration:
        return Iteration(x0, problem.whole.resolvent_map(alpha))

    def _factor(self, problem: Problem, alpha: Step) -> float:
        return 1 / (1 + self._progress(problem, alpha))
