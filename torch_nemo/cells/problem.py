"""``z = f(z)`` as a problem for the solvers."""

from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

from torch_nemo.autodiff.tracking import track
from torch_nemo.operators import Function, Problem
from torch_nemo.operators.problem import Evaluation, Policy
from torch_nemo.solvers import Solver


class CellSolvers(NamedTuple):
    """How one call's fixed points are found."""

    solver: Solver
    backward_solver: Solver
    policy: Policy


class CellProblem(Problem):
    """With ``tracked``, each check keeps a graph until the next, so the last one serves the backward pass."""

    def __init__(self, f: Callable[[Tensor], Tensor], policy: Policy, tracked: bool = False) -> None:
        # These are the constants of a nonexpansive cell, which give a plain step the damping of a half.
        super().__init__(Function(lambda z: z - f(z), 0.0, 2.0), proved=False, policy=policy)
        self._tracked = tracked

    def evaluate(self, x: Tensor) -> Evaluation:
        if not self._tracked:
            return super().evaluate(x)
        graph = track(self, x)
        return Evaluation(x, graph.residual.detach(), graph)
