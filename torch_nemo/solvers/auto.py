"""The default solver."""

from dataclasses import dataclass

from torch import Tensor

from torch_nemo.operators.problem import Problem
from torch_nemo.samples import Samples
from torch_nemo.solvers.anderson import Accelerated, Cycles
from torch_nemo.solvers.base import Guarantee, Solver
from torch_nemo.solvers.iteration import Forecast, Iteration
from torch_nemo.solvers.wrapper import plain_solver


class AcceleratedWhenSlow(Iteration):
    """Plain steps, which hand over to acceleration once they are seen to be slow enough for it to pay."""

    def __init__(self, plain: Iteration, samples: Samples, cycles: Cycles) -> None:
        super().__init__(plain.state, plain.update, plain.read, plain.taken, plain.shortcut)
        self._samples, self._cycles = samples, cycles

    def adapted(self, forecast: Forecast) -> Iteration:
        if self.taken >= 6 and forecast.rate > 0.7 and forecast.remaining > 24:
            return Accelerated(self, self._samples, self._cycles)
        return self

    def averaged(self, theta: float) -> Iteration:
        return AcceleratedWhenSlow(super().averaged(theta), self._samples, self._cycles)


@dataclass(frozen=True)
class Auto(Solver):
    """The default. It starts with per-unit forward-backward, or the forward step where the prox is dear,
    and switches to :class:`Anderson` if the observed contraction is slow.

    It does not accelerate a weakly monotone problem, where that could change which zero is reached.

    See :class:`Solver` for ``tol``, ``max_iter`` and ``on_failure``.

    >>> layer = nemo.Equilibrium(3, 4, solver=Auto(tol=1e-6))
    >>> layer.solve(torch.ones(2, 3)).converged
    tensor([True, True])
    """

    def start(self, problem: Problem, x0: Tensor, warm: bool) -> Iteration:
        plain = plain_solver(problem).start(problem, x0, warm)
        if problem.weak:
            return plain
        # An odd cycle: an even one would hide a slow oscillation from the extrapolation.
        cycles = Cycles(memory=4, every=5) if problem.proved else Cycles(memory=4, every=1, eager=True)
        return AcceleratedWhenSlow(plain, problem.independent, cycles)

    def guarantee_on(self, problem: Problem) -> Guarantee:
        return plain_solver(problem).guarantee_on(problem)
