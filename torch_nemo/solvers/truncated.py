"""A cheap, inexact adjoint solve."""

from dataclasses import dataclass, field

from torch import Tensor

from torch_nemo.errors import check_count
from torch_nemo.operators.problem import Problem
from torch_nemo.solvers.base import OnFailure, Solver
from torch_nemo.solvers.iteration import Iteration
from torch_nemo.solvers.wrapper import plain_solver


@dataclass(frozen=True)
class Truncated(Solver):
    """A cheap and **inexact** ``backward_solver``: ``steps`` adjoint steps from the Jacobian-free gradient.

    With 0 steps, the gradient is that of ``φ(Ax + c)`` with ``x`` held fixed. It never reports failure.

    >>> layer = nemo.Equilibrium(3, 4, backward_solver=Truncated(2))
    >>> layer(torch.ones(3)).sum().backward()
    >>> layer.last_backward.iterations
    3
    """

    steps: int = 0
    tol: float | None = field(default=0.0, init=False, repr=False)
    max_iter: int = field(default=1, init=False, repr=False)
    on_failure: OnFailure = field(default="ignore", init=False, repr=False)

    backward_only = True

    def __post_init__(self) -> None:
        object.__setattr__(self, "steps", check_count("steps", self.steps, 0))
        object.__setattr__(self, "max_iter", self.steps + 1)
        super().__post_init__()

    def start(self, problem: Problem, x0: Tensor, warm: bool) -> Iteration:
        update = plain_solver(problem).start(problem, x0, warm).update
        return Iteration(problem.whole.forward_step(x0, 1.0), update, taken=1)
