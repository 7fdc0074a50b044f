"""Forward-backward splitting, plain and averaged."""

from dataclasses import dataclass
from functools import partial

from torch import Tensor

from torch_nemo.activations.base import Map, Step
from torch_nemo.operators.base import Operator, smallest
from torch_nemo.operators.problem import Problem
from torch_nemo.solvers.iteration import Iteration
from torch_nemo.solvers.stepped import SteppedSolver


def _step(F: Operator, J_G: Map, alpha: Step, x: Tensor, image: Tensor | None = None) -> Tensor:
    """``x ← J_{αG}(x − αF(x))``. For a layer, that is ``prox_{αf}((1 − α)x + α(Ax + c))``."""
    return J_G(F.forward_step(x, alpha, image))


@dataclass(frozen=True)
class ForwardBackward(SteppedSolver):
    """``x ← J_{αG}(x − αF(x))``; on a layer, one product and one prox.

    On a weakly monotone problem it takes its averaged form.

    ``step`` is ``"per_unit"``, ``"uniform"`` (the paper's) or a number. See :class:`Solver` for the rest.

    >>> layer = nemo.Equilibrium(3, 4, solver=ForwardBackward(step="uniform"))
    >>> layer.solve(torch.ones(2, 3)).converged
    tensor([True, True])
    """

    def _iteration(self, problem: Problem, x0: Tensor, warm: bool, alpha: Step) -> Iteration:
        step = partial(_step, problem.F, problem.backward_map(alpha), alpha)
        return Iteration(x0, step, shortcut=lambda at: step(at.x, at.image))

    # What is proved of the step.

    def _diagonal(self, problem: Problem) -> Step:
        return problem.F.diagonal

    def _averaging(self, problem: Problem) -> float:
        return 0.5 if problem.weak else 1.0

    def _factor(self, problem: Problem, alpha: Step) -> float:
        damping = 0.0 if problem.G is None else smallest(alpha) * problem.G.monotonicity
        return (1 - smallest(alpha * problem.F.margins)) / (1 + damping)


@dataclass(frozen=True)
class AveragedForwardBackward(ForwardBackward):
    """``x ← (x + J_{αG}(x − αF(x))) / 2``.

    ``step`` is ``"per_unit"``, ``"uniform"`` (the paper's) or a number. See :class:`Solver` for the rest.

    >>> layer = nemo.Equilibrium(3, 4, solver=AveragedForwardBackward())
    >>> layer.solve(torch.ones(2, 3)).converged
    tensor([True, True])
    """

    def _averaging(self, problem: Problem) -> float:
        return 0.5
