"""A layer's forward and backward solves, each on its own, so that any solver can be traced or timed on it."""

import time
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch

from torch_nemo import backends
from torch_nemo.autodiff.derivatives import Saved
from torch_nemo.backends import Equation, Plan
from torch_nemo.memo import Memo
from torch_nemo.solution import Outcome, Record
from torch_nemo.solvers import Auto, Solver
from torch_nemo.solvers.from_config import with_options
from torch_nemo.studies.instances import Instance

#: A curve is timed at this many numbers of steps at most, and each time is the least of a few tries.
_TIMED_POINTS = 12
_TRIES = 3


class Timing(NamedTuple):
    steps: int
    seconds: float
    residual: float
    backend: str


@dataclass(frozen=True)
class Pass:
    """An equation of a layer, with the plan by which the layer would solve it."""

    equation: Equation
    plan: Plan
    #: For a backward pass, the forward one that comes before it.
    forward: "Pass | None" = None

    @classmethod
    def of(cls, instance: Instance) -> "Pass":
        """The forward pass."""
        layer = instance.layer
        _, inputs = layer._batch(instance.u)
        c = layer.inject(inputs).value(inputs.dtype)
        A = layer.bind(**layer._bind_keywords(inputs, dict(instance.further)))
        return cls(Equation(A, c, eta=layer._eta()), layer._plan(None, False, False))

    def backward(self) -> "Pass":
        """The adjoint solve, for a standard normal gradient that is the same in every study."""
        A, c = self.equation[:2]
        x = self._solve(Auto(on_failure="ignore"), Memo()).x
        g = torch.from_numpy(np.random.RandomState(0).randn(*c.shape)).to(c)
        saved = Saved(A, c, None, self.equation.eta, x, A.apply(x) + c)
        return Pass(saved.adjoint(self.plan.activation, g), self.plan.derivative(), self)

    def size(self) -> float:
        """The largest entry of the solution."""
        return self._solve(Auto(on_failure="ignore"), Memo()).x.abs().max().item()

    def residuals(self, solver: Solver) -> list[float]:
        """The largest residual after each step."""
        trace = self._solve(solver, Memo(), tracing=True).trace
        assert trace is not None
        return trace.flatten(1).amax(1).tolist()

    def on_one_backend(self, solvers: list[Solver]) -> "Pass":
        """This pass on a back end that runs all these solvers, so that their times compare the methods."""
        first_steps = [self._solve(_cut_off(solver, 1), Memo()).report for solver in solvers]
        names = {report.backend for report in first_steps}
        name = names.pop() if len(names) == 1 else "torch"
        return self._on(name)

    def _on(self, backend: str) -> "Pass":
        forward = self.forward and self.forward._on(backend)
        return Pass(self.equation, replace(self.plan, backend=backend), forward)

    def timings(self, solver: Solver, most_steps: int) -> list[Timing]:
        """Untraced solves that are cut off after up to ``most_steps``. A trace would slow the steps down."""
        if most_steps == 0:
            return []
        counts = np.unique(np.geomspace(1, most_steps, _TIMED_POINTS).round().astype(int)).tolist()
        cut_off = [_cut_off(solver, count) for count in counts]
        # A point's tries are far apart, so that a busy moment of the machine spoils only one of them.
        rounds = [[self._timed(each) for each in cut_off] for _ in range(_TRIES)]
        return [min(tries) for tries in zip(*rounds, strict=True)]

    def _timed(self, solver: Solver) -> Timing:
        """As in a training step, a forward solve finds no inverse made, and a backward one finds that one."""
        memo = Memo()
        if self.forward is not None and not solver.backward_only:
            self.forward._solve(with_options(solver, max_iter=1), memo)
        started = time.perf_counter()
        report = self._solve(solver, memo).report
        seconds = time.perf_counter() - started
        return Timing(report.iterations, seconds, report.residual.max().item(), report.backend)

    def _solve(self, solver: Solver, memo: Memo, tracing: bool = False) -> Outcome:
        plan = replace(self.plan, solver=solver, memo=memo, tracing=tracing)
        return backends.solve(self.equation, plan, Record())


def _cut_off(solver: Solver, steps: int) -> Solver:
    return with_options(solver, tol=0, max_iter=steps, on_failure="ignore")
