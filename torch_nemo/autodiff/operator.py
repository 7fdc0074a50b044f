"""The solve as an operator that compiled and exported graphs cannot see into: its steps depend on the data.

Its schema and its text are a saved format. To change either, add an operator and keep this one working.
"""

from typing import Any

import torch
from torch import Tensor

from torch_nemo.autodiff import derivatives
from torch_nemo.autodiff.derivatives import Needed, Saved
from torch_nemo.autodiff.plan import Plan, Solved, execute
from torch_nemo.backends import Equation
from torch_nemo.memo import Memo
from torch_nemo.modes import SYNCING_TAGS
from torch_nemo.precision import full_precision
from torch_nemo.registry import from_text, to_text
from torch_nemo.solution import Record


def solve_in_graph(equation: Equation, plan: Plan) -> Solved:
    A, c, slopes, x0, eta = equation
    return Solved(*_operator(A.tensors(), c, slopes, x0, eta, to_text([plan, A])))


def _read(
    tensors: list[Tensor], c: Tensor, slopes: Any, x0: Any, eta: Any, text: str
) -> tuple[Plan, Equation]:
    plan, skeleton = from_text(text)
    return plan, Equation(skeleton.with_tensors(tensors), c, slopes, x0, eta)


def _run(*inputs: Any) -> tuple[Tensor, ...]:
    plan, equation = _read(*inputs)
    with torch.no_grad():
        x, image, converged, residual, iterations = Solved.of(execute(plan, equation, Record(), Memo()))
    # With the strides and sizes that _shapes promises. The number of graphs in a batch depends on its
    # values, so the status is given for each row.
    arrange, to_rows = equation.A.arrange, equation.A.samples.to_rows
    return arrange(x), arrange(image), to_rows(converged), to_rows(residual), iterations


def _shapes(*inputs: Any) -> tuple[Tensor, ...]:
    A, c = _read(*inputs)[1][:2]
    shape = (A.samples.row_count(c),)
    return tuple(
        Solved(
            x=A.arrange(torch.empty_like(c)),
            image=A.arrange(torch.empty_like(c)),
            converged=c.new_empty(shape, dtype=torch.bool),
            residual=c.new_empty(shape),
            iterations=c.new_empty((), dtype=torch.int64),
        )
    )


def _setup_context(ctx: Any, inputs: tuple, output: tuple) -> None:
    ctx.plan, equation = _read(*inputs)
    ctx.skeleton = equation.A.skeleton()
    ctx.mark_non_differentiable(*output[1:])
    ctx.save_for_backward(*Saved.of(equation, ctx.plan.activation, *output[:2]).flat())


def _backward(ctx: Any, g: Tensor, *unused: Tensor) -> tuple:
    def solve(equation: Equation) -> Tensor:
        return solve_in_graph(equation, ctx.plan.derivative()).x

    tensors_needed, _, slopes_needed, *others = ctx.needs_input_grad
    saved, needed = Saved.from_flat(ctx.skeleton, ctx.saved_tensors), Needed(slopes_needed, tensors_needed)
    with full_precision(g):
        found = derivatives.gradients(saved, ctx.plan.activation, g, needed, solve)
    return list(found.tensors), found.c, found.slopes, *[None] * len(others)


_NAME = "torch_nemo::solve"
torch.library.define(
    _NAME,
    "(Tensor[] tensors, Tensor c, Tensor? slopes, Tensor? x0, Tensor? eta, str text) "
    "-> (Tensor, Tensor, Tensor, Tensor, Tensor)",
    tags=SYNCING_TAGS,
)
torch.library.impl(_NAME, "default", _run)
torch.library.register_fake(_NAME, _shapes)
torch.library.register_autograd(_NAME, _backward, setup_context=_setup_context)
_operator = torch.ops.torch_nemo.solve.default
