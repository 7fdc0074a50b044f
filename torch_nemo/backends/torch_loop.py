"""The back end that runs any solver, on any map and device, in PyTorch operations."""

import math

import torch

from torch_nemo.activations.builtin import Linearised
from torch_nemo.backends.base import Backend, Task, TooCoarse
from torch_nemo.maps.base import Products
from torch_nemo.operators import Problem, Subdifferential
from torch_nemo.operators.network import Recurrence
from torch_nemo.precision import full_precision
from torch_nemo.solution import Outcome
from torch_nemo.solvers.loop import Start, run
from torch_nemo.solvers.stopping import largest_magnitude


class TorchLoop(Backend):
    name = "torch"

    def obstacle(self, task: Task) -> None:
        return None

    def solve(self, task: Task) -> Outcome:
        return run_task(task)


def run_task(task: Task, products: Products | None = None) -> Outcome:
    """Pose ``task`` as a problem, and run the loop on it. ``products`` replaces the map's own."""
    A, c, slopes, x0, eta = task.equation
    if not math.isfinite(c.sum().item()):  # a bounded activation would hide an infinite input
        c = c.where(c.isfinite(), torch.nan)
    with full_precision(c):
        if c.dtype == torch.float32 and A.magnitude(c).max().item() > largest_magnitude(task.solver.tol):
            raise TooCoarse
        F = Recurrence(A, c, eta, task.memo, products)
        activation = task.activation if slopes is None else Linearised(task.activation, F.arrange(slopes))
        if x0 is None:
            start = Start(torch.zeros_like(F.c), warm=False, image=F.c if A.linear else None)
        else:
            start = Start(F.arrange(x0.nan_to_num(0, 0, 0)), warm=True)
        return run(task.solver, Problem(F, Subdifferential.of(activation)), start, task.tracing)
