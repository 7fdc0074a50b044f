"""Peaceman-Rachford splitting, and Douglas-Rachford, its averaged form."""

from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor

from torch_nemo.activations.base import Map, Step
from torch_nemo.operators.base import smallest
from torch_nemo.operators.problem import Problem
from torch_nemo.solvers.iteration import Iteration
from torch_nemo.solvers.stepped import SteppedSolver


class _Method(NamedTuple):
    """The paper's step from ``z``, with ``R = 2J − Id`` and, for a layer, a ``shift`` of ``αc``:

        z½ = R_{αF}(z),    x = J_{αG}(z½),    z = 2x − z½

    The state is ``y = z½ − shift``. A huge entry of ``c`` then never enters a product, where it would blur
    the other units, and ``x`` is read without one.
    """

    #: ``z + shift ↦ R_{αF}(z) − shift``.
    reflect: Map
    shift: Step
    #: ``J_{αG}``, which for a layer is the prox of its activation.
    backward: Map

    def step(self, y: Tensor) -> Tensor:
        x = self.read(y)
        shifted_z = x.mul_(2).sub_(y)
        return self.reflect(shifted_z)

    def read(self, y: Tensor) -> Tensor:
        return self.backward(y + self.shift)


@dataclass(frozen=True)
class PeacemanRachford(SteppedSolver):
    """``z ← R_{αG} R_{αF} z``, with ``x`` read after the resolvent of ``G``. ``F`` must be strongly monotone.

    Its factor holds for ``z``; ``x`` follows through a nonexpansive map. An activation puts no limit on
    the step. A dense layer inverts one matrix a call, and the backward solve reuses it. A convolution
    uses the FFT if its padding is circular, and else an inner solve.

    ``step`` is ``"per_unit"``, ``"uniform"`` (the paper's) or a number. See :class:`Solver` for the rest.

    >>> layer = nemo.Equilibrium(3, 4, solver=PeacemanRachford())
    >>> layer.solve(torch.ones(2, 3)).converged
    tensor([True, True])
    """

    def _iteration(self, problem: Problem, x0: Tensor, warm: bool, alpha: Step) -> Iteration:
        method = _Method(*problem.F.reflection(alpha), problem.backward_map(alpha))
        if warm:  # The start is z = x0 + αF(x0), whose reflection takes no inverse.
            first = problem.F.forward_step(x0, alpha) - method.shift
        else:
            first = method.reflect(x0 + method.shift)
        return Iteration(first, method.step, method.read, taken=1)

    # What is proved of the step.

    #: A reflection doubles the rounding of a dense product, and does not damp that of earlier steps.
    _roundings = 4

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
