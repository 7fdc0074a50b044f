"""What every module that solves has in common: the reports of its last call, and usually two solvers."""

from collections.abc import Callable
from typing import Any

import torch

from torch_nemo.modes import has_pre_hooks
from torch_nemo.nn.stand_in import StandIn, can_replace_forward, forward_replaced
from torch_nemo.solution import Record, Report, Solution
from torch_nemo.solvers import Solver, resolve
from torch_nemo.solvers.lookup import SolverLike


class ReportingModule(torch.nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self._record = Record()

    @property
    def last_forward(self) -> Report | None:
        """How the solve of the last uncompiled call went."""
        return self._record.forward

    @property
    def last_backward(self) -> Report | None:
        """How the backward solve of the last uncompiled call went; None until there has been one."""
        return self._record.backward

    def _new_record(self) -> Record:
        """The record for a call that is about to start. ``last_forward`` and ``last_backward`` read it."""
        record = Record()
        if not torch.compiler.is_compiling():
            vars(self)["_record"] = record
        return record

    def _as_a_call(self, solve: Callable[..., Solution], *args: Any, **kwargs: Any) -> Solution:
        """Run ``solve`` in the place of ``forward``, if hooks must prepare the weights, as FSDP's do."""
        if not has_pre_hooks(self) or torch.compiler.is_compiling() or not can_replace_forward(self):
            return solve(*args, **kwargs)
        solutions = []

        def forward(*args: Any, **kwargs: Any) -> Any:
            solutions.append(solve(*args, **kwargs))
            return self._output(solutions[0])

        with forward_replaced(self, forward):
            output = self(*args, **kwargs)
        self._set_output(solutions[0], output)
        return solutions[0]

    def _output(self, solution: Solution) -> Any:
        """The part of a solution that a plain call returns, and that hooks see."""
        return solution.x

    def _set_output(self, solution: Solution, output: Any) -> None:
        """Put back what the hooks have made of :meth:`_output`."""
        solution.x = output

    def __getstate__(self) -> dict[str, Any]:
        state = {name: value for name, value in super().__getstate__().items() if type(value) is not StandIn}
        return {**state, "_record": Record()}


class SolvingModule(ReportingModule):
    def __init__(self, solver: SolverLike, backward_solver: SolverLike | None) -> None:
        super().__init__()
        self._solver = resolve(solver)
        self._backward_solver = (
            None if backward_solver is None else resolve(backward_solver, "backward_solver")
        )

    @property
    def solver(self) -> Solver:
        """The forward solver. It can be set, by object or by name."""
        return self._solver

    @solver.setter
    def solver(self, solver: SolverLike) -> None:
        self._solver = resolve(solver)

    @property
    def backward_solver(self) -> Solver:
        """The solver for gradients. It can be set; None makes it follow ``solver``."""
        return self._backward_solver or self._solver

    @backward_solver.setter
    def backward_solver(self, solver: SolverLike | None) -> None:
        self._backward_solver = None if solver is None else resolve(solver, "backward_solver")

    def __setattr__(self, name: str, value: Any) -> None:
        # nn.Module would accept these, and they would have no effect.
        if name in ("tol", "max_iter", "on_failure"):
            raise AttributeError(f"{name} belongs to the solver: set solver = nemo.Auto({name}={value!r})")
        super().__setattr__(name, value)
