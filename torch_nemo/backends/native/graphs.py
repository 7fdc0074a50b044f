"""The back end for graphs. The kernel makes the steps; the one loop checks and accelerates them.

A pass over a graph is long beside a call from Python, so nothing is gained by moving the loop too.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, fields, replace

import torch
from torch import Tensor

from torch_nemo.backends.base import Backend, Declined, Equation, Plan
from torch_nemo.backends.native import library
from torch_nemo.backends.native.graph_passes import Passes, Settling, graph_of
from torch_nemo.backends.native.sweeps import solver_obstacle
from torch_nemo.backends.torch_loop import run_loop, without_infinity
from torch_nemo.maps.base import Products
from torch_nemo.maps.graph import Graph
from torch_nemo.operators import Problem
from torch_nemo.operators.problem import Evaluation
from torch_nemo.solution import Outcome
from torch_nemo.solvers import Auto, Iteration
from torch_nemo.solvers.anderson import Cycles
from torch_nemo.solvers.auto import AcceleratedWhenSlow
from torch_nemo.solvers.iteration import Forecast
from torch_nemo.solvers.limits import limits
from torch_nemo.solvers.wrapper import plain_solver

#: The kernel numbers nodes and edges in 32 bits.
_MOST = 2**31 - 1
#: Most solves end within a few sweeps, so only later ones repeat their updates.
_PLAIN_SWEEPS = 3
_CYCLES = Cycles(memory=6, every=2)
#: The first look for an oscillation comes after this many steps, and each further one after twice as many.
_FIRST_LOOK = 6
#: The share of its way that a damped step goes.
_DAMPED_SHARE = 0.75
#: Policy iteration is given up if its moves do not halve within so many steps, or grow by this factor.
_PATIENCE, _MOST_GROWTH = 12, 10.0


class NativeGraphSweeps(Backend):
    name = "native"

    def solve(self, equation: Equation, plan: Plan, keeps_image: bool) -> Outcome | Declined:
        if type(graph_of(equation.A)) is not Graph:
            return Declined()
        if reason := _obstacle(equation, plan):
            return Declined(reason)
        equation = equation._replace(c=without_infinity(equation.c))
        passes = Passes(equation, plan.activation)
        # `vars` would not do: a solver from an old torch's exported program holds its class variables too.
        options = {field.name: getattr(plan.solver, field.name) for field in fields(Auto)}
        solver = _Sweeping(passes, **options)
        # The loop only asks for products with the equation's own c, which the passes hold.
        products = Products(lambda x, c: passes.image(x), Tensor.contiguous)
        return run_loop(equation, replace(plan, solver=solver), products, backend="native")


def _obstacle(equation: Equation, plan: Plan) -> str | None:
    _, c, slopes, x0, _ = equation[:5]
    graph = graph_of(equation.A)
    if max(len(c), graph.edge_index.shape[1]) > _MOST:
        return f"it takes up to {_MOST:,} nodes and edges"
    if type(plan.solver) is not Auto:
        return f"on a graph it runs only Auto, and got {type(plan.solver).__name__}"
    values = graph.A, graph.W, graph.edge_weight, graph.edge_attr, graph.C, graph.at, graph.edge_mask
    return solver_obstacle(equation, plan) or library.obstacle(c, *values, slopes, x0)


@dataclass(frozen=True)
class _Sweeping(Auto):
    passes: Passes

    def start(self, problem: Problem, x0: Tensor, warm: bool) -> Iteration:
        if self.tol == 0:  # Every step is to be taken, so there is no level below which a node may rest.
            sweeps = _DampedIfOscillating(self.passes.sweep, problem)
            return AcceleratedWhenSlow(Iteration(x0, sweeps), problem, _CYCLES)
        limit = limits(self.tol, problem.margin, x0.dtype).residual
        return _SweepsUntilSlow(x0, _Step(self.passes, problem, limit))


class _Step:
    """A sweep over the nodes and one back. If few nodes have moved, the active set then settles those."""

    def __init__(self, passes: Passes, problem: Problem, limit: float) -> None:
        self.passes = passes
        self.problem = problem
        #: The move that wakes a node's readers, over its graph's size. Two such moves can go unheard.
        self._share = limit / 3
        #: The steps so far, and the next one in which the active set is tried.
        self._count = self._next_try = 0
        #: Whether the last step left too many nodes moving for the active set.
        self.was_dense = True

    def __call__(self, before: Tensor) -> Tensor:
        repeats = self.passes.useful_repeats if self._count >= _PLAIN_SWEEPS else 0
        x = self.passes.sweep(before, repeats)
        self._count += 1
        if self._count < self._next_try:
            return x
        thresholds = (self._share * self._sizes(x)).expand(len(x)).contiguous()
        found = self.passes.settle(before, x, thresholds)
        self.was_dense = found in (Settling.NOT_BEGUN, Settling.SPREAD)
        if found is Settling.NOT_BEGUN:
            self._next_try = self._count + 1 + self._count // 4
        elif found is Settling.SPREAD:  # A half-done pass also misleads the acceleration.
            self._next_try = 2 * self._count
        elif found is Settling.AT_REST:  # If the solve goes on all the same, the thresholds were too coarse.
            self._share /= 2
        return x

    def _sizes(self, x: Tensor) -> Tensor:
        """What each node's residual is held against: its graph's largest entry, or in ℓ1 its mean one."""
        F = self.problem.F
        magnitudes = x.abs()
        if F.p == 1:
            return (
                F.samples.to_rows(F.samples.total(magnitudes) / F.samples.total(x.new_ones(len(x), 1)))
                / x.shape[1]
            )
        sizes = F.samples.to_rows(F.samples.largest(magnitudes))
        if (weights := F.stopping_weights) is None:
            return sizes
        weighted = F.samples.to_rows(F.samples.largest(magnitudes / weights.to(x)))
        return sizes.minimum(weighted * weights.to(x).amin(-1))


class _DampedIfOscillating:
    """A step, which is damped from the time that it is seen to hide an oscillation.

    A sweep updates each node twice, and a cycle of the acceleration has two sweeps. So an error that changes
    its sign with each update, as around a loop with a negative weight, seems to stand still. Half a plain
    step cancels what changes its sign within a sweep, and a short sweep damps what does so between two.
    """

    def __init__(self, step: Callable[[Tensor], Tensor], problem: Problem) -> None:
        self._step = step
        self._problem = problem
        self._is_damped = False
        self._count = 0
        self._next_look = _FIRST_LOOK
        #: Where the last step began and ended, while a look waits for a second step that goes on from there.
        self._last_step: tuple[Tensor, Tensor] | None = None

    def __call__(self, before: Tensor) -> Tensor:
        if self._is_damped:
            before = self._half_plain_step(before)
            return before.lerp(self._step(before), _DAMPED_SHARE)
        x = self._step(before)
        self._count += 1
        if self._last_step is not None and self._last_step[1] is before:
            self._is_damped = self._stands_still(self._last_step[0], x)
            self._last_step = None
            self._next_look = 2 * self._count
        elif self._count >= self._next_look:
            self._last_step = before, x
        return x

    def _half_plain_step(self, x: Tensor) -> Tensor:
        return plain_solver(self._problem).start_averaged(self._problem, x, warm=True, theta=0.5).advance(1)

    def _stands_still(self, start: Tensor, end: Tensor) -> bool:
        """Whether some graph has moved less from ``start`` to ``end`` than in half a plain step."""
        size = self._problem.F.samples.size
        rounding = torch.finfo(start.dtype).eps * size(start)
        return bool((size(end - start) + rounding < size(self._half_plain_step(start) - start)).any())


class _SweepsUntilSlow(AcceleratedWhenSlow):
    """Once they are slow, maxima get policy iteration, and all else gets Anderson acceleration."""

    def __init__(self, x0: Tensor, step: _Step) -> None:
        super().__init__(Iteration(x0, _DampedIfOscillating(step, step.problem)), step.problem, _CYCLES)
        self._step = step

    def adapted(self, forecast: Forecast) -> Iteration:
        if (
            self.taken
            and forecast.remaining > 8
            and self._step.was_dense
            and self._step.passes.long_channels.numel()
        ):
            return _PolicyIteration(self, self._step)
        return super().adapted(forecast)


class _PolicyIteration(Iteration):
    """A Newton step before each sweep. That has no guarantee, so it is undone if it stops making progress."""

    def __init__(self, plain: Iteration, step: _Step) -> None:
        super().__init__(plain.state, plain.update, taken=plain.taken)
        self._step = step
        self._fallback = plain.state
        self._first_move = self._least_move = math.inf
        self._last_progress = plain.taken
        self._has_failed = False

    def step(self, known: Evaluation | None = None) -> None:
        # As `update`, a bound method would make a reference cycle, in which the states outlive the solve.
        self.taken += 1
        self.state = self._next_state(self.state)

    def _next_state(self, before: Tensor) -> Tensor:
        if self._has_failed:
            return self._step(before)
        x = self._step(self._step.passes.corrected(before))
        move = torch.dist(x, before, 1).item()
        if self._first_move == math.inf:
            self._first_move = move
        if move < self._least_move / 2:
            self._least_move = move
            self._last_progress = self.taken
        self._has_failed = (
            not move < _MOST_GROWTH * self._first_move or self.taken - self._last_progress >= _PATIENCE
        )
        return self._step(self._fallback) if self._has_failed else x

    def adapted(self, forecast: Forecast) -> Iteration:
        if not self._has_failed:
            return self
        return AcceleratedWhenSlow(self, self._step.problem, _CYCLES)

    def pace(self, rate: float, remaining: float) -> int:
        return math.ceil(min(remaining, 3))
