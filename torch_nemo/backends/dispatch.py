"""Give a task to a back end, in a precision that can judge it."""

import copy

import torch

from torch_nemo.backends.base import Backend, Equation, Task, TooCoarse
from torch_nemo.backends.rounding import rounded_outcome
from torch_nemo.backends.torch_loop import TorchLoop
from torch_nemo.precision import in_float64
from torch_nemo.solution import Outcome
from torch_nemo.solvers.stopping import tolerance

_BACKENDS: tuple[Backend, ...] = (TorchLoop(),)


def solve_task(task: Task, returned: torch.dtype | None = None) -> Outcome:
    """Solve ``task``. The report speaks of ``x`` as it will be once it is cast to ``returned``."""
    backend = next(backend for backend in _BACKENDS if backend.supports(task))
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
        solver = copy.copy(solver)  # a user's solver need not be a dataclass that `replace` can rebuild
        object.__setattr__(solver, "tol", tolerance(solver.tol, torch.float32))
    return task._replace(equation=equation, solver=solver)
