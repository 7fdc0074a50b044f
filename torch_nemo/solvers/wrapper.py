"""The base of the solvers that are built around another."""

from dataclasses import dataclass, field, fields
from typing import cast

from torch_nemo.operators.problem import Problem
from torch_nemo.solvers.base import OnFailure, Solver
from torch_nemo.solvers.forward_backward import ForwardBackward
from torch_nemo.solvers.forward_step import ForwardStep
from torch_nemo.solvers.lookup import SolverLike, resolve
from torch_nemo.solvers.stepped import SteppedSolver


class _DefaultCount(int):
    """A default that can be told from the same number given on purpose."""


class _DefaultName(str):
    """A default that can be told from the same word given on purpose."""


def plain_solver(problem: Problem) -> SteppedSolver:
    """Forward-backward, or the forward step where the resolvent of ``G`` takes an inner solve."""
    cheap = problem.activation is not None and problem.activation.piecewise_linear
    return _FORWARD_BACKWARD if cheap or not problem.has_forward_step else _FORWARD_STEP


_FORWARD_STEP, _FORWARD_BACKWARD = ForwardStep(), ForwardBackward()


@dataclass(frozen=True)
class Wrapper(Solver):
    """The options that all solvers have come from the wrapped solver, unless they are given here."""

    solver: SolverLike | None = None
    max_iter: int = field(default=_DefaultCount(Solver.max_iter), kw_only=True)
    on_failure: OnFailure = field(default=cast(OnFailure, _DefaultName(Solver.on_failure)), kw_only=True)

    def __post_init__(self) -> None:
        source: Solver | type[Solver] = Solver
        if self.solver is not None:
            source = resolve(self.solver)
            object.__setattr__(self, "solver", source)
        for option in fields(Solver):
            if isinstance(getattr(self, option.name), _DefaultCount | _DefaultName | None):
                object.__setattr__(self, option.name, getattr(source, option.name))
        super().__post_init__()

    def _inner(self, problem: Problem) -> Solver:
        return self.solver if isinstance(self.solver, Solver) else plain_solver(problem)
