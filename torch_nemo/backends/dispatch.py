"""Give a task to a back end, in a precision that can judge it."""

import torch

from torch_nemo.backends.base import Backend, Equation, Task, TooCoarse
from torch_nemo.backends.choice import refusal
from torch_nemo.backends.native.graphs import NativeGraphSweeps, is_graph
from torch_nemo.backends.native.sweeps import NativeSweeps
from torch_nemo.backends.rounding import rounded_outcome
from torch_nemo.backends.torch_loop import TorchLoop
from torch_nemo.precision import in_float64
from torch_nemo.solution import Outcome
from torch_nemo.solvers.limits import tolerance
from torch_nemo.solvers.stopping import with_tolerance

_TORCH, _NATIVE, _NATIVE_ON_GRAPHS = TorchLoop(), NativeSweeps(), NativeGraphSweeps()


def _pick(task: Task, name: str) -> Backend:
    native = _NATIVE_ON_GRAPHS if is_graph(task) else _NATIVE
    if name == "auto":
        return native if native.supports(task) and native.pays(task) else _TORCH
    if name == "torch":
        return _TORCH
    if (obstacle := native.obstacle(task)) is not None:
        raise refusal(obstacle)
    return native


def solve_task(task: Task, backend_name: str, returned: torch.dtype | None = None) -> Outcome:
    """Solve ``task``. The report speaks of ``x`` as it will be once it is cast to ``returned``."""
    backend = _pick(task, backend_name)
    try:
        outcome = backend.solve(task)
    except TooCoarse:
        wide = _widened(task)
        outcome = rounded_outcome(wide, backend.solve(wide), torch.float32, task.equation.c)
    return outcome if returned is None else rounded_outcome(task, outcome, returned, task.equation.c)


def _widened(task: Task) -> Task:
    """The same task in float64, with the tolerance of float32."""
    A, c, *optional = task.equation
    equation = Equation(
        A.converted(in_float64), in_float64(c), *(t if t is None else in_float64(t) for t in optional)
    )
    solver = task.solver
    if solver.tol != 0:
        solver = with_tolerance(solver, tolerance(solver.tol, torch.float32))
    return task._replace(equation=equation, solver=solver)
