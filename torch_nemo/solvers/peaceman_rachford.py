"""Peaceman-Rachford splitting, and Douglas-Rachford, its averaged form."""

from dataclasses import dataclass

from torch import Tensor

from torch_nemo.activations.base import Step
from torch_nemo.operators.base import smallest
from torch_nemo.operators.problem import Problem
from torch_nemo.solvers.iteration import Iteration
from torch_nemo.solvers.stepped import SteppedSolver


@dataclass(frozen=True)
class PeacemanRachford(SteppedSolver):
    """``z ← R_{αG} R_{αF} z``, with ``x`` read after the resolvent of ``G``. ``F`` must be strongly monotone.

    Its factor holds for ``z``; ``x`` follows through a nonexpansive map. An activation puts no limit on
    the step. A dense layer inverts one matrix a call, and the backward solve reuses it.

    ``step`` is ``"per_unit"``, ``"uniform"`` (the paper's) or a number. See :class:`Solver` for the rest.

    >>> layer = nemo.Equilibrium(3, 4, solver=PeacemanRachford())
    >>> layer.solve(torch.ones(2, 3)).converged
    tensor([True, True])
    """

    def _diagonal(self, problem: Problem) -> Step:
        if problem.G is None or problem.activation is not None:
            return problem.F.diagonal
        return max(problem.F.diag_lipschitz, problem.G.diag_lipschitz)

    def _averaging(self, problem: Problem) -> float:
        if problem.weak or (problem.activation is not None and not problem.F.strong):
            raise ValueError(
                "PeacemanRachford has no guarantee when F is only weakly monotone: its map is only "
                "nonexpansive there, and can cycle for ever. Use DouglasRachford, which is its averaged form."
            )
        return 1.0

    def _iteration(self, problem: Problem, x0: Tensor, warm: bool, alpha: Step) -> Iteration:
        # The state is y = R_{αF}(z) − shift, from which x takes no product. It starts one step in.
        reflect, shift = problem.F.reflection(alpha)
        backward = problem.backward_map(alpha)

        def read(y: Tensor) -> Tensor:
            return backward(y + shift)

        first = problem.F.forward_step(x0, alpha) - shift if warm else reflect(x0 + shift)
        return Iteration(first, lambda y: reflect(read(y).mul_(2).sub_(y)), read, taken=1)

    def _factor(self, problem: Problem, alpha: Step) -> float:
        factor = 1.0
        for term in (problem.F, problem.G if problem.activation is None else None):
            if term is not None:
                progress = smallest(alpha * term.margins)
                factor *= (1 - progress) / (1 + progress)
        return factor


@dataclass(frozen=True)
class DouglasRachford(PeacemanRachford):
    """``z ← (z + R_{αG} R_{αF} z) / 2``. It also solves weakly monotone problems.

    ``step`` is ``"per_unit"``, ``"uniform"`` (the paper's) or a number. See :class:`Solver` for the rest.

    >>> layer = nemo.Equilibrium(3, 4, solver=DouglasRachford())
    >>> layer.solve(torch.ones(2, 3)).converged
    tensor([True, True])
    """

    def _averaging(self, problem: Problem) -> float:
        return 0.5
