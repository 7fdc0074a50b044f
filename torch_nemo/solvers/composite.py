"""Solvers that are built from other solvers."""

from dataclasses import dataclass, field, fields
from typing import Literal

from torch import Tensor

from torch_nemo.errors import check_count, check_number
from torch_nemo.operators.problem import Problem
from torch_nemo.solvers.anderson import Accelerated
from torch_nemo.solvers.base import Guarantee, Iteration, Solver
from torch_nemo.solvers.lookup import SolverLike, resolve
from torch_nemo.solvers.single import ForwardStep
from torch_nemo.solvers.splitting import ForwardBackward
from torch_nemo.solvers.stepped import SteppedSolver

_FORWARD_STEP, _FORWARD_BACKWARD = ForwardStep(), ForwardBackward()


def _plain(problem: Problem) -> SteppedSolver:
    """Forward-backward, or the forward step where the resolvent of ``G`` takes an inner solve."""
    cheap = problem.activation is not None and problem.activation.piecewise_linear
    return _FORWARD_BACKWARD if cheap or not problem.has_forward_step else _FORWARD_STEP


@dataclass(frozen=True)
class _Wrapper(Solver):
    """``tol``, ``max_iter`` and ``on_failure`` come from the wrapped solver unless they are set here."""

    solver: SolverLike | None = None

    def __post_init__(self) -> None:
        if self.solver is not None:
            object.__setattr__(self, "solver", resolve(self.solver))
            for option in fields(Solver):
                if getattr(self, option.name) == option.default:
                    object.__setattr__(self, option.name, getattr(self.solver, option.name))
        super().__post_init__()

    def _inner(self, problem: Problem) -> Solver:
        return self.solver if isinstance(self.solver, Solver) else _plain(problem)


@dataclass(frozen=True)
class KrasnoselskiiMann(_Wrapper):
    """``z ← (1 − θ)z + θT(z)``, for the plain map ``T`` of ``solver``.

    It converges wherever ``T`` is nonexpansive, with residuals that fall as ``1/√k`` or faster.
    """

    theta: float = 0.5

    def __post_init__(self) -> None:
        super().__post_init__()
        theta = check_number("theta", self.theta, "between 0 and 1", lambda theta: 0 < theta < 1)
        object.__setattr__(self, "theta", theta)

    def start(self, problem: Problem, x0: Tensor, warm: bool) -> Iteration:
        inner = self._inner(problem)
        if isinstance(inner, SteppedSolver):
            return inner._start_averaged(problem, x0, warm, self.theta)
        return inner.start(problem, x0, warm).averaged(self.theta)

    def _guarantee(self, problem: Problem) -> Guarantee:
        inner = self._inner(problem)
        if isinstance(inner, SteppedSolver):
            return inner._guarantee_averaged(problem, self.theta)
        return super()._guarantee(problem)


@dataclass(frozen=True)
class Anderson(_Wrapper):
    """Anderson acceleration of ``solver``, for each sample apart.

    An extrapolation that does harm is undone, so it converges wherever the wrapped solver does. Its
    :meth:`guarantee` is that of the plain steps; single accelerated steps need not keep to that factor.

    Args:
        solver: The solver to accelerate; by default the one that :class:`Auto` starts with.
        memory: How many past cycles it mixes.
        every: How many steps of ``solver`` make a cycle. More is faster where steps are cheap.
    """

    memory: int = 5
    every: int = 1

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in ("memory", "every"):
            object.__setattr__(self, name, check_count(name, getattr(self, name)))

    def start(self, problem: Problem, x0: Tensor, warm: bool) -> Iteration:
        inner = self._inner(problem).start(problem, x0, warm)
        return Accelerated(inner, problem.F.dims, self.memory, self.every)

    def _guarantee(self, problem: Problem) -> Guarantee:
        return self._inner(problem)._guarantee(problem)


class _Watched(Iteration):
    """Plain steps, until they are seen to be slow enough for acceleration to pay."""

    def __init__(self, inner: Iteration, dims: int, every: int) -> None:
        super().__init__(inner.state, inner.update, inner.read, inner.taken)
        self._dims, self._every = dims, every
        self._accelerated: Accelerated | None = None

    def advance(self, steps: int) -> Tensor:
        return super().advance(steps) if self._accelerated is None else self._accelerated.advance(steps)

    def pace(self, rate: float, remaining: float) -> int:
        if self._accelerated is None and self.taken >= 6 and rate > 0.7 and remaining > 24:
            self._accelerated = Accelerated(self, self._dims, memory=4, every=self._every)
        if self._accelerated is not None:
            return self._accelerated.pace(rate, remaining)
        return super().pace(rate, remaining)


@dataclass(frozen=True)
class Auto(Solver):
    """The default. It starts with per-unit forward-backward, or the forward step where the prox is dear,
    and switches to :class:`Anderson` if the observed contraction is slow.

    It does not accelerate a weakly monotone problem, where that could change which zero is reached.
    """

    def start(self, problem: Problem, x0: Tensor, warm: bool) -> Iteration:
        plain = _plain(problem).start(problem, x0, warm)
        # An odd cycle: an even one would hide a slow oscillation from the extrapolation.
        return plain if problem.weak else _Watched(plain, problem.F.dims, 5 if problem.proved else 1)

    def _guarantee(self, problem: Problem) -> Guarantee:
        return _plain(problem)._guarantee(problem)


@dataclass(frozen=True)
class Truncated(Solver):
    """A cheap and **inexact** ``backward_solver``: ``steps`` adjoint steps from the Jacobian-free gradient.

    With 0 steps, the gradient is that of ``φ(Ax + c)`` with ``x`` held fixed. It never reports failure.
    """

    steps: int = 0
    tol: float | None = field(default=0.0, init=False, repr=False)
    max_iter: int = field(default=1, init=False, repr=False)
    on_failure: Literal["warn", "raise", "ignore"] = field(default="ignore", init=False, repr=False)

    _backward_only = True

    def __post_init__(self) -> None:
        object.__setattr__(self, "steps", check_count("steps", self.steps, 0))
        object.__setattr__(self, "max_iter", self.steps + 1)

    def start(self, problem: Problem, x0: Tensor, warm: bool) -> Iteration:
        update = _plain(problem).start(problem, x0, warm).update
        return Iteration(problem.whole.forward_step(x0, 1.0), update, taken=1)
