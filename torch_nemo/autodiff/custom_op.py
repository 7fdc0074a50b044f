"""The solve as an operator that compiled and exported graphs cannot see into: its steps depend on the data.

Its schema and its text are a saved format. To change either, add an operator and keep this one working.
"""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torch_nemo import backends
from torch_nemo.autodiff import derivatives
from torch_nemo.autodiff.derivatives import Saved, to_save
from torch_nemo.backends import Equation, Plan
from torch_nemo.modes import SYNCING_TAGS, refuse_other_exporters
from torch_nemo.precision import full_precision
from torch_nemo.registry import Slot, from_text, to_text
from torch_nemo.solution import Outcome, Record


def as_tensors(outcome: Outcome) -> tuple[Tensor, ...]:
    """``x``, ``Ax + c``, and the report's ``converged``, ``residual`` and ``iterations``."""
    x, image, report = outcome[:3]
    assert image is not None
    return x, image, report.converged, report.residual, x.new_full((), report.iterations, dtype=torch.int64)


def solve_in_graph(equation: Equation, plan: Plan) -> tuple[Any, ...]:
    """The results are those of :func:`as_tensors`."""
    if plan.tracing:
        raise RuntimeError("trace=True cannot be compiled or exported: its length depends on the data")
    A, c, slopes, x0, eta, _ = equation  # torch 2.6 cannot trace a slice of a named tuple.
    return _operator([*A.tensors(), *_tensors_of(plan)], c, slopes, x0, eta, to_text([plan, A]))


def _tensors_of(plan: Plan) -> list[Tensor]:
    """The margin of a changing ``gamma``. It follows the map's tensors. No export has one."""
    return [plan.margin] if isinstance(plan.margin, Tensor) else []


def _read(
    tensors: list[Tensor], c: Tensor, slopes: Any, x0: Any, eta: Any, text: str
) -> tuple[Plan, Equation]:
    plan, skeleton = from_text(text)
    plan = plan.derivative() if plan.backward else plan  # An older release named its solver otherwise.
    if plan.margin is Slot:
        *tensors, margin = tensors
        plan = replace(plan, margin=margin)
    return plan, Equation(skeleton.with_tensors(tensors), c, slopes, x0, eta)


def _run(*inputs: Any) -> tuple[Tensor, ...]:
    plan, equation = _read(*inputs)
    if isinstance(plan.margin, Tensor):
        plan = replace(plan, margin=plan.margin.item())
    with torch.no_grad():
        x, image, converged, residual, iterations = as_tensors(backends.solve(equation, plan, Record()))
    # With the strides and sizes that _shapes promises. The number of graphs in a batch depends on its
    # values, so the status is given for each row.
    arrange = equation.A.arrange
    to_rows = equation.A.samples(x).to_rows
    return arrange(x), arrange(image), to_rows(converged), to_rows(residual), iterations


def _shapes(*inputs: Any) -> tuple[Tensor, ...]:
    refuse_other_exporters()
    A, c = _read(*inputs)[1][:2]
    shape = (A.samples(c).row_count(c),)
    states = A.arrange(torch.empty_like(c)), A.arrange(torch.empty_like(c))
    return (
        *states,
        c.new_empty(shape, dtype=torch.bool),
        c.new_empty(shape),
        c.new_empty((), dtype=torch.int64),
    )


def _setup_context(ctx: Any, inputs: tuple, output: tuple) -> None:
    ctx.plan, equation = _read(*inputs)
    ctx.skeleton = equation.A.skeleton()
    ctx.mark_non_differentiable(*output[1:])
    ctx.save_for_backward(*to_save(equation, ctx.plan.activation, *output[:2]))


def _backward(ctx: Any, g: Tensor, *unused: Tensor) -> tuple:
    def solve(equation: Equation) -> Tensor:
        return solve_in_graph(equation, ctx.plan.derivative())[0]

    tensors_needed, _, slopes_needed, *others = ctx.needs_input_grad
    saved = Saved.restore(ctx.skeleton, ctx.saved_tensors)
    count = len(tensors_needed) - len(_tensors_of(ctx.plan))
    needed = (slopes_needed, *tensors_needed[:count])
    with full_precision(g):
        in_c, in_slopes, *in_tensors = derivatives.gradients(saved, ctx.plan, g, needed, solve)
    in_tensors += [None for _ in _tensors_of(ctx.plan)]
    return in_tensors, in_c, in_slopes, *[None] * len(others)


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
