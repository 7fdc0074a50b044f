"""The default solver."""

from dataclasses import dataclass

from torch import Tensor

from torch_nemo.operators.problem import Problem
from torch_nemo.solvers.anderson import Accelerated, Cycles
from torch_nemo.solvers.base import Guarantee, Solver
from torch_nemo.solvers.iteration import Forecast, Iteration
from torch_nemo.solvers.limits import ACCELERATION
from torch_nemo.solvers.wrapper import plain_solver


class AcceleratedWhenSlow(Iteration):
    """Plain steps, which hand over to acceleration once they are seen to be slow enough for it to pay."""

    def __init__(self, plain: Iteration, problem: Problem, cycles: Cycles, not_before: int = 6) -> None:
        super().__init__(plain.state, plain.update, plain.read, plain.taken, plain.shortcut)
        self._problem, self._cycles, self._not_before = problem, cycles, not_before

    def adapted(self, forecast: Forecast) -> Iteration:
        if self.taken >= self._not_before and forecast.rate > 0.7 and forecast.remaining > 24:
            return _AcceleratedWhileItPays(self, self._problem, self._cycles)
        return self

    def averaged(self, theta: float) -> Iteration:
        return AcceleratedWhenSlow(super().averaged(theta), self._problem, self._cycles)


class _AcceleratedWhileItPays(Accelerated):
    """When it has been idle for long, it hands back to plain steps, until the solve is twice as old."""

    def adapted(self, forecast: Forecast) -> Iteration:
        if self.idle_cycles < ACCELERATION.most_idle_cycles:
            return self
        return AcceleratedWhenSlow(self, self._problem, self._cycles, not_before=2 * self.taken)


@dataclass(frozen=True)
class Auto(Solver):
    """The default. It starts with per-unit forward-backward, or the forward step where the prox is dear,
    and switches to :class:`Anderson` if the observed contraction is slow. It switches back where that
    gains nothing, as when a signal travels along a path.

    It does not accelerate a weakly monotone problem, where that could change which zero is reached.
    With a fixed number of steps, it accelerates if ``gamma`` is above 0.7 and ``max_iter`` above 30.

    See :class:`Solver` for the options that all solvers have.

    >>> layer = nemo.Equilibrium(3, 4, solver=Auto(tol=1e-6))
    >>> layer.solve(torch.ones(2, 3)).converged
    tensor([True, True])
    """

    def start(self, problem: Problem, x0: Tensor, warm: bool) -> Iteration:
        plain = plain_solver(problem).start(problem, x0, warm)  # forward_backward.py, or forward_step.py
        if problem.weak or not problem.policy.accelerable:
            return plain
        # An odd cycle: an even one would hide a slow oscillation from the extrapolation.
        cycles = Cycles(memory=4, every=1 if problem.policy.dear_steps else 5)
        return AcceleratedWhenSlow(plain, problem, cycles)

    def guarantee_on(self, problem: Problem) -> Guarantee:
        return plain_solver(problem).guarantee_on(problem)
