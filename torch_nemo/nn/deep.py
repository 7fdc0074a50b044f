"""An equilibrium of any module."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torch_nemo.errors import check_alike, check_floating
from torch_nemo.functional import solve_problem
from torch_nemo.implicit.modes import working_dtype
from torch_nemo.nn.reporting import SolvingModule
from torch_nemo.operators import Function, Problem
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
        return self.solve(u, z0).x

    def solve(self, u: Any, z0: State, trace: bool = False) -> Solution:
        """As a call, but with the solve's status. ``x`` has the structure of ``z0``."""
        layout = _Layout(z0)

        def residual(z: Tensor) -> Tensor:
            return z - layout.flatten(self.cell(layout.unflatten(z), u))

        # These are the constants of a nonexpansive cell, which give the damping of a half.
        problem = Problem(Function(residual, 0.0, 2.0), proved=False)
        solution = solve_problem(
            problem, layout.flatten(z0), self.solver, self.backward_solver, self._new_record(trace)
        )
        solution.x = layout.unflatten(solution.x)
        return solution


class _Layout:
    """Turns a state into one vector for each sample, and back."""

    def __init__(self, z0: State) -> None:
        self._single = isinstance(z0, Tensor)
        parts = self._parts(z0)
        if not parts:
            raise ValueError("z0 must hold at least one tensor; got none")
        check_floating("z0", parts[0])
        for part in parts:
            check_alike("each tensor of z0", part, "the first", parts[0])
        self._shapes, self._dtype, self._work = (
            [p.shape for p in parts],
            parts[0].dtype,
            working_dtype(parts[0]),
        )
        self._batch = () if max(map(len, self._shapes)) <= 1 else self._shapes[0][:1]
        if any(shape[: len(self._batch)] != self._batch for shape in self._shapes) or (
            not self._batch and max(map(len, self._shapes)) > 1
        ):
            raise ValueError(
                f"the tensors of z0 must share their first dimension; got {self._describe(parts)}"
            )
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
        return state[0] if self._single else state
