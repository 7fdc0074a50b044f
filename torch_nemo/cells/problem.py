"""``z = f(z)`` as a problem for the solvers."""

from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

from torch_nemo.autodiff.zero import SolveGraphs
from torch_nemo.operators import Function, Problem
from torch_nemo.operators.problem import Evaluation, Policy
from torch_nemo.solvers import Solver
from torch_nemo.solvers.loop import Start


class CellSolvers(NamedTuple):
    """How one call's fixed points are found."""

    solver: Solver
    backward_solver: Solver
    policy: Policy


def start_at(z0: Tensor, solver: Solver) -> Start:
    """A warm start may be the answer, which must not share its memory. With fixed steps, any may be warm."""
    warm = solver._has_fixed_steps or bool(z0.any())
    return Start(z0.to(copy=warm).contiguous(), warm)


class CellProblem(Problem):
    """The zero of ``z − f(z)``."""

    def __init__(self, f: Callable[[Tensor], Tensor], policy: Policy) -> None:
        super().__init__(_as_operator(lambda z: z - f(z)), proved=False, policy=policy)


def _as_operator(residual: Callable[[Tensor], Tensor]) -> Function:
    """The constants are those of a nonexpansive cell, which give a plain step the damping of a half."""
    return Function(residual, 0.0, 2.0)


class TrackedCellProblem(Problem):
    """The same, for a solve whose evaluations give ``graphs`` what the backward pass needs."""

    def __init__(self, graphs: SolveGraphs) -> None:
        super().__init__(_as_operator(graphs.step), proved=False, policy=graphs.problem.policy)
        self._graphs = graphs

    def evaluate(self, x: Tensor) -> Evaluation:
        return self._graphs.check(x)
