"""The solve of ``x = φ(Ax + c)`` on plain tensors, with no graph."""

import math

import torch
from torch import Tensor

from torch_nemo import norms
from torch_nemo.activations.builtin import Linearised
from torch_nemo.implicit.modes import full_precision
from torch_nemo.implicit.plan import Plan
from torch_nemo.memo import Memo
from torch_nemo.operators import Problem, Subdifferential
from torch_nemo.operators.network import Recurrence
from torch_nemo.solution import Record
from torch_nemo.solvers.loop import run

#: ``x``, ``Ax + c``, and the report: converged, residual, iterations.
Outputs = tuple[Tensor, Tensor, Tensor, Tensor, Tensor]


def solve_plain(
    weight: Tensor,
    c: Tensor,
    slopes: Tensor | None,
    x0: Tensor | None,
    plan: Plan,
    record: Record,
    memo: Memo,
) -> Outputs:
    """With ``slopes``, the activation is ``v ↦ slopes ⊙ v``: that is the problem of every derivative."""
    A = plan.linear_map(weight.detach(), memo).for_solving(c)
    c = A.arrange(c)
    if not math.isfinite(c.sum().item()):  # a bounded activation would hide an infinite input
        c = c.where(c.isfinite(), torch.nan)
    if plan.unchecked:
        norms.find_eta(weight)
    F = Recurrence(A, c)
    activation = plan.activation if slopes is None else Linearised(plan.activation, A.arrange(slopes))
    start = F.origin() if x0 is None else A.arrange(x0.nan_to_num(0, 0, 0))
    solver = plan.backward_solver if plan.backward else plan.solver
    with full_precision(c):
        problem = Problem(F, Subdifferential.of(activation))
        x, report = run(solver, problem, start, x0 is not None, record, plan.backward)
    iterations = c.new_full((), report.iterations, dtype=torch.int64)
    return x, F.remembered[1], report.converged, report.residual, iterations
