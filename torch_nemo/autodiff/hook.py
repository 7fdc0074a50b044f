"""The solve of ``x = φ(Ax + c)`` under ``no_grad``, and the backward hook that solves its adjoint.

Every derivative is a solve of the same kind, so the hook serves all orders, in reverse and in forward mode.
``derivatives.py`` poses those equations. Graphs that are traced without values use ``custom_op.py``.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torch_nemo import backends
from torch_nemo.autodiff import derivatives
from torch_nemo.autodiff.custom_op import as_tensors, solve_in_graph
from torch_nemo.autodiff.derivatives import Saved, to_save
from torch_nemo.autodiff.vectorised import for_each_gradient
from torch_nemo.backends import Equation, Plan
from torch_nemo.backends.dispatch import vouched_for
from torch_nemo.maps import RecurrentMap
from torch_nemo.modes import (
    has_values,
    mapped_first,
    outer_tangents,
    refuse_other_exporters,
    transformed,
    vectorised,
)
from torch_nemo.precision import full_precision
from torch_nemo.solution import Record, Report


def equilibrium(equation: Equation, plan: Plan, record: Record) -> tuple[Tensor, Report]:
    """Solve ``equation``, differentiably in ``c``, the slopes and the map's tensors.

    In a traced graph or under ``torch.func``, the report counts its iterations in a tensor.
    """
    A, c, slopes, x0, eta, slope_error = equation
    if x0 is not None or eta is not None:
        x0 = None if x0 is None else x0.detach()
        eta = None if eta is None else eta.detach()
        equation = Equation(A, c, slopes, x0, eta, slope_error)  # torch 2.5 cannot trace `_replace`.
    if not has_values(c):
        x, _, converged, residual, iterations = solve_in_graph(equation, plan)
        return x, Report(iterations, converged, residual)
    refuse_other_exporters()
    if transformed():
        inputs = x0, eta, c, slopes, *A.tensors()
        x, _, converged, residual, iterations = _FuncHook.apply(A.skeleton(), plan, record, *inputs)
        return x, Report(iterations, converged, residual)
    if torch.is_grad_enabled():
        return _Hook.apply((equation, plan, record), c, slopes, *A.tensors())
    outcome = backends.solve(equation, plan, record, keeps_image=False)
    return outcome.x, outcome.report


class _Hook(torch.autograd.Function):
    """The hook is a node of the graph, since a ``register_hook`` closure would recurse and leak.

    Autograd does not look into its first input, so the others list what can vary.
    """

    @staticmethod
    def forward(ctx: Any, call: tuple[Equation, Plan, Record], *varied: Any) -> tuple[Tensor, Report]:
        equation, plan, record = call
        with torch.no_grad():  # No step of the solver is stored.
            outcome = backends.solve(equation, plan, record)
        if outcome.contraction is not None:
            equation, plan = vouched_for(equation, plan, outcome.contraction)
        _remember(ctx, equation.A.skeleton(), plan, record)
        ctx.save_for_backward(*to_save(equation, plan.activation, outcome.x, outcome.image))
        return outcome.x, outcome.report

    @staticmethod
    def backward(ctx: Any, g: Tensor | None, *unused: None) -> tuple:
        return None, *_solve_adjoint(ctx, g, ctx.needs_input_grad[2:])


def _solve_adjoint(ctx: Any, g: Tensor | None, needed: Sequence[bool]) -> list[Tensor | None]:
    """Solve ``w = J(Aᵀw + g)``, for the gradients in ``c`` and in those later inputs that are ``needed``."""
    if g is None:
        return [None] * (1 + len(needed))
    saved = Saved.restore(ctx.skeleton, ctx.saved_tensors)
    solve = partial(_solve_derivative, ctx.plan, ctx.record)
    with full_precision(g, convolutions=g.dim() > 2):
        return derivatives.gradients(saved, ctx.plan, g, needed, solve)


def _solve_derivative(plan: Plan, record: Record, equation: Equation) -> Tensor:
    if not vectorised(equation.c):
        return equilibrium(equation, plan, record)[0]
    return for_each_gradient(lambda c: _solve_derivative(plan, record, equation._replace(c=c)), equation.c)


def _remember(ctx: Any, skeleton: RecurrentMap, plan: Plan, record: Record) -> None:
    """Keep all that a derivative needs besides tensors."""
    ctx.skeleton = skeleton
    ctx.plan = plan.derivative()
    ctx.record = record
    ctx.set_materialize_grads(False)


class _FuncHook(torch.autograd.Function):
    """The same hook in the form that ``torch.func`` needs, which is slower. Its results are all tensors."""

    @staticmethod
    def forward(skeleton: RecurrentMap, plan: Plan, record: Record, *inputs: Any) -> tuple[Tensor, ...]:
        return as_tensors(backends.solve(_equation(skeleton, *inputs), plan, record))

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple, output: tuple) -> None:
        _remember(ctx, *inputs[:3])
        saved = to_save(_equation(ctx.skeleton, *inputs[3:]), ctx.plan.activation, *output[:2])
        ctx.mark_non_differentiable(*output[1:])
        ctx.save_for_backward(*saved)
        ctx.save_for_forward(*saved)

    @staticmethod
    def backward(ctx: Any, g: Tensor | None, *unused: None) -> tuple:
        return None, None, None, None, None, *_solve_adjoint(ctx, g, ctx.needs_input_grad[6:])

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor | None) -> tuple:
        solve = partial(_solve_derivative, ctx.plan, ctx.record)
        with outer_tangents(ctx.saved_tensors) as tensors:
            saved = Saved.restore(ctx.skeleton, tensors)
            with full_precision(saved.x):
                moved = derivatives.tangent(saved, ctx.plan.activation, tangents[5:], solve)
        return moved, None, None, None, None

    @staticmethod
    def vmap(
        info: Any, in_dims: tuple, skeleton: RecurrentMap, plan: Plan, record: Record, *inputs: Any
    ) -> tuple:
        if plan.tracing:
            raise RuntimeError("trace=True cannot be used under vmap; pass the batch to the solve itself")
        dims = in_dims[3:]
        solve = partial(_FuncHook.apply, skeleton, plan, record)
        mapped = [
            mapped_first(tensor, dim, info.batch_size) for tensor, dim in zip(inputs, dims, strict=True)
        ]
        if plan.joinable and all(dim is None for dim in (dims[1], *dims[4:])):  # one A, and more samples
            x0, c, slopes = (None if mapped[k] is None else mapped[k].flatten(0, 1) for k in (0, 2, 3))
            *per_sample, iterations = solve(x0, inputs[1], c, slopes, *inputs[4:])
            outputs = [tensor.unflatten(0, mapped[2].shape[:2]) for tensor in per_sample]
        else:
            solves = [solve(*(t if t is None else t[i] for t in mapped)) for i in range(info.batch_size)]
            *outputs, counts = map(torch.stack, zip(*solves, strict=True))
            iterations = counts.max()
        return (*outputs, iterations), (0, 0, 0, 0, None)


def _equation(skeleton: RecurrentMap, x0: Any, eta: Any, c: Any, slopes: Any, *tensors: Any) -> Equation:
    return Equation(skeleton.with_tensors(tensors), c, slopes, x0, eta)
