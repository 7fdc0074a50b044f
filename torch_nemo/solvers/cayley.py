"""Iterating the reflected resolvent."""

from dataclasses import dataclass
from functools import partial

from torch import Tensor

from torch_nemo.activations.base import Map, Step
from torch_nemo.operators.problem import Problem
from torch_nemo.solvers.iteration import Iteration
from torch_nemo.solvers.stepped import UnsplitSolver


def _step(resolvent: Map, x: Tensor) -> Tensor:
    """``x ← 2 J_{αF}(x) − x``."""
    return 2 * resolvent(x) - x


@dataclass(frozen=True)
class Cayley(UnsplitSolver):
    """``x ← 2 (Id + αF)⁻¹(x) − x``, for strongly monotone problems.

    ``step`` is ``"per_unit"``, ``"uniform"`` (the paper's) or a number. See :class:`Solver` for the rest.

    >>> layer = nemo.Equilibrium(3, 4, solver=Cayley())
    >>> layer.solve(torch.ones(2, 3)).converged
    tensor([True, True])
    """

    def _iteration(self, problem: Problem, x0: Tensor, warm: bool, alpha: Step) -> Iteration:
        return Iteration(x0, partial(_step, problem.whole.resolvent_map(alpha)))

    # What is proved of the step.

    def _averaging(self, problem: Problem) -> float:
        if problem.weak:
            raise ValueError(
                "Cayley has no guarantee on a weakly monotone problem: its map is only nonexpansive there, "
                "and can cycle for ever. Use ProximalPoint, which is its averaged form."
            )
        return 1.0

    def _factor(self, problem: Problem, alpha: Step) -> float:
        progress = self._progress(problem, alpha)
        return (1 - progress) / (1 + progress)
