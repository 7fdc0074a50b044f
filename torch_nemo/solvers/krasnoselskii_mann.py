"""Averaging any solver's map."""

from dataclasses import dataclass

from torch import Tensor

from torch_nemo.errors import check_number
from torch_nemo.operators.problem import Problem
from torch_nemo.solvers.base import Guarantee
from torch_nemo.solvers.iteration import Iteration
from torch_nemo.solvers.stepped import SteppedSolver
from torch_nemo.solvers.wrapper import Wrapper


@dataclass(frozen=True)
class KrasnoselskiiMann(Wrapper):
    """``z ← (1 − θ)z + θT(z)``, for the plain map ``T`` of ``solver``.

    It converges wherever ``T`` is nonexpansive, with residuals that fall as ``1/√k`` or faster. Around an
    accelerated solver, it is the averaged map that gets accelerated.

    The options of :class:`Solver` come from ``solver``, unless they are given here.

    >>> layer = nemo.Equilibrium(3, 4, solver=KrasnoselskiiMann("forward_step", theta=0.8))
    >>> layer.solve(torch.ones(2, 3)).converged
    tensor([True, True])
    """

    theta: float = 0.5

    def __post_init__(self) -> None:
        super().__post_init__()
        theta = check_number("theta", self.theta, "between 0 and 1", lambda theta: 0 < theta < 1)
        object.__setattr__(self, "theta", theta)

    def start(self, problem: Problem, x0: Tensor, warm: bool) -> Iteration:
        inner = self._inner(problem)
        if isinstance(inner, SteppedSolver):
            return inner.start_averaged(problem, x0, warm, self.theta)
        return inner.start(problem, x0, warm).on_one_tensor(x0).averaged(self.theta)

    def guarantee_on(self, problem: Problem) -> Guarantee:
        inner = self._inner(problem)
        if isinstance(inner, SteppedSolver):
            return inner.guarantee_averaged(problem, self.theta)
        return super().guarantee_on(problem)
