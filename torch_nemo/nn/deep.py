"""An equilibrium of any module."""

import math
from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor

from torch_nemo.errors import check_alike
from torch_nemo.functional import solve_problem
from torch_nemo.nn.reporting import SolvingModule
from torch_nemo.operators import Function, Problem
from torch_nemo.precision import autocasting, working_dtype
from torch_nemo.solution import Solution
from torch_nemo.solvers.lookup import SolverLike

State = Tensor | tuple[Tensor, ...]


class DeepEquilibrium(SolvingModule):
    """Returns a ``z`` with ``z = cell(z, u)``. Nothing is proved of the cell, so ``error_bound`` is inf.

    The state is a tensor or a tuple of tensors, each with the batch as its first dimension; a lone vector
    is one sample. The cell must give the same output for the same input, so it cannot use dropout. Its
    plain step is damped by a half; ``ForwardStep(step=1.0)`` is the undamped one.

    >>> deq = DeepEquilibrium(lambda z, u: torch.tanh(z / 2 + u))
    >>> deq(torch.ones(3, 4), torch.zeros(3, 4)).shape
    torch.Size([3, 4])
    """

    def __init__(
        self,
        cell: Callable[[Any, Any], Any],
        solver: SolverLike = "anderson",
        *,
        backward_solver: SolverLike | None = None,
    ) -> None:
        super().__init__(solver, backward_solver)
        if not callable(cell):
            raise TypeError(f"cell must be a module or a function, called as cell(z, u); got {cell!r}")
        self.cell = cell

    def forward(self, u: Any, z0: State) -> Any:
        """The equilibrium reached from ``z0``, which also gives its shape."""
        return self._solution(u, z0, trace=False).x

    def solve(self, u: Any, z0: State, trace: bool = False) -> Solution:
        """As a call, but with the solve's status. ``x`` has the structure of ``z0``."""
        return self._as_a_call(lambda u, z0: self._solution(u, z0, trace), u, z0)

    def _solution(self, u: Any, z0: State, trace: bool) -> Solution:
        u, z0 = _widened(u), _widened(z0)
        layout = _Layout(z0)

        def residual(z: Tensor) -> Tensor:
            return z - layout.flatten(self.cell(layout.unflatten(z), u))

        # These are the constants of a nonexpansive cell, which give the damping of a half.
        problem = Problem(Function(residual, 0.0, 2.0), proved=False)
        solution = solve_problem(
            problem, layout.flatten(z0), self.solver, self.backward_solver, self.new_record(trace)
        )
        solution.x = layout.unflatten(solution.x)
        return solution


def _widened(value: Any) -> Any:
    """``value`` with its 16-bit tensors in float32, as the cell needs them once autocast is off."""
    if isinstance(value, Tensor):
        return value.to(working_dtype(value)) if value.is_floating_point() and autocasting(value) else value
    if isinstance(value, tuple | list):
        return _rebuilt(value, map(_widened, value))
    return {key: _widened(part) for key, part in value.items()} if type(value) is dict else value


def _rebuilt(like: Any, parts: Iterable[Any]) -> Any:
    """A tuple, named tuple or list of the type of ``like``."""
    return like._make(parts) if hasattr(like, "_make") else type(like)(parts)


class _Layout:
    """Turns a state into one vector for each sample, and back."""

    def __init__(self, z0: State) -> None:
        parts = self._parts(z0)
        if not parts or not all(isinstance(part, Tensor) for part in parts):
            raise TypeError(f"z0 must be a tensor or a tuple of tensors; got {self._describe(parts)}")
        for part in parts:
            check_alike("z0", part, "its first tensor", parts[0])
        self._z0, self._shapes = z0, [part.shape for part in parts]
        self._dtype, self._work = parts[0].dtype, working_dtype(parts[0])
        batched = any(len(shape) > 1 for shape in self._shapes)
        if batched and len({shape[:1] for shape in self._shapes}) > 1:
            raise ValueError(
                f"the tensors of z0 must share their first dimension; got {self._describe(parts)}"
            )
        self._batch = self._shapes[0][:1] if batched else ()
        self._sizes = [math.prod(shape[len(self._batch) :]) for shape in self._shapes]

    @staticmethod
    def _parts(state: Any) -> list[Any]:
        return list(state) if isinstance(state, tuple | list) else [state]

    @staticmethod
    def _describe(parts: list[Any]) -> list[object]:
        return [tuple(part.shape) if isinstance(part, Tensor) else type(part).__name__ for part in parts]

    def flatten(self, state: Any) -> Tensor:
        parts = self._parts(state)
        if self._describe(parts) != self._shapes:
            raise ValueError(
                f"cell must return the shapes of z0, {[tuple(shape) for shape in self._shapes]}; "
                f"got {self._describe(parts)}"
            )
        flat = [part.reshape(*self._batch, size) for part, size in zip(parts, self._sizes, strict=True)]
        return (flat[0] if len(flat) == 1 else torch.cat(flat, -1)).to(self._work)

    def unflatten(self, z: Tensor) -> Any:
        # Copies, so that a cell may work in place.
        parts = zip(z.split(self._sizes, -1), self._shapes, strict=True)
        state = tuple(part.to(self._dtype, copy=True).reshape(shape) for part, shape in parts)
        return state[0] if isinstance(self._z0, Tensor) else _rebuilt(self._z0, state)
