"""The backward hook of ``x = φ(Ax + c)``.

Every derivative of this solve is a solve of the same kind, with a linear activation. So one
``autograd.Function`` serves all orders, in reverse and in forward mode. Compiled and exported graphs use
its twin, an operator that they cannot see into, since the number of steps depends on the data.
"""

import inspect
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torch_nemo.implicit.forward import Outputs, solve_plain
from torch_nemo.implicit.modes import full_precision, outer_tangents, transformed, vectorised
from torch_nemo.implicit.plan import Plan, plan_from_text
from torch_nemo.memo import Memo
from torch_nemo.solution import Record


def equilibrium(
    weight: Tensor,
    c: Tensor,
    x0: Tensor | None,
    plan: Plan,
    record: Record,
    memo: Memo,
    text: str | None = None,
    slopes: Tensor | None = None,
) -> Outputs:
    """The differentiable solve, for a batch ``c``. ``text`` is ``plan.to_text()``, if it is at hand."""
    x0 = None if x0 is None else x0.detach()
    if torch.compiler.is_compiling() or c.is_meta:
        if record.tracing:
            raise RuntimeError("trace=True cannot be compiled or exported: its length depends on the data")
        return _operator(weight, c, slopes, x0, text or plan.to_text())
    return _solve(weight, c, slopes, x0, plan, record, memo)


def _solve(*inputs: Any) -> Outputs:
    """The hook, or the plain solve where nothing can ask for a derivative."""
    return _Hook.apply(*inputs) if torch.is_grad_enabled() or transformed() else solve_plain(*inputs)


def _remember(ctx: Any, weight: Tensor, c: Tensor, slopes: Tensor | None, plan: Plan, out: Outputs) -> tuple:
    ctx.plan = plan
    ctx.mark_non_differentiable(*out[1:])
    # Where φ″ is zero, the solve's own Ax + c gives the slopes. Elsewhere it is redone, with a graph.
    ctx.fixed_slopes = slopes is None and plan.activation.piecewise_linear
    saved = weight, out[1] if ctx.fixed_slopes else c, slopes, out[0]
    ctx.save_for_backward(*saved)
    return saved


def _slopes(ctx: Any, weight: Tensor, c_or_v: Tensor, slopes: Tensor | None, x: Tensor) -> Tensor:
    if slopes is not None:
        return slopes
    return ctx.plan.activation.derivative(
        c_or_v if ctx.fixed_slopes else ctx.plan.linear_map(weight)(x) + c_or_v
    )


def _gradients(ctx: Any, g: Tensor | None, solve: Callable[[Tensor, Tensor, Tensor, Plan], Tensor]) -> tuple:
    """The gradients in the weight, ``c`` and the slopes, from the adjoint ``w = J(Aᵀw + g)``."""
    if g is None:
        return None, None, None
    weight, c, slopes, x = saved = ctx.saved_tensors
    adjoint = ctx.plan.derivative(transpose=True)
    with full_precision(g):
        w = solve(weight, g, _slopes(ctx, *saved), adjoint)
        weight_grad = slopes_grad = None
        if ctx.needs_input_grad[0]:
            weight_grad = ctx.plan.linear_map(weight).outer(*((x, w) if ctx.plan.transposed else (w, x)))
        if slopes is not None and ctx.needs_input_grad[2]:
            slopes_grad = (ctx.plan.linear_map(weight)(x) + c) * (adjoint.linear_map(weight)(w) + g)
    return weight_grad, w, slopes_grad


class _Hook(torch.autograd.Function):
    @staticmethod
    def forward(*inputs: Any) -> Outputs:
        return solve_plain(*inputs)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple, output: Outputs) -> None:
        weight, c, slopes, _, plan, ctx.record, ctx.memo = inputs
        ctx.set_materialize_grads(False)
        ctx.save_for_forward(*_remember(ctx, weight, c, slopes, plan, output))

    @staticmethod
    def _derivative(ctx: Any, weight: Tensor, c: Tensor, slopes: Tensor, plan: Plan) -> Tensor:
        if vectorised(c):
            return _operator_derivative(weight, c, slopes, plan)
        return _solve(weight, c, slopes, None, plan, ctx.record, ctx.memo)[0]

    @staticmethod
    def backward(ctx: Any, g: Tensor | None, *unused: None) -> tuple:
        return *_gradients(ctx, g, lambda *args: _Hook._derivative(ctx, *args)), None, None, None, None

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor | None) -> tuple:
        d_weight, d_c, d_slopes = tangents[:3]
        with full_precision(ctx.saved_tensors[0]), outer_tangents(ctx.saved_tensors) as saved:
            weight, c, _, x = saved
            A = ctx.plan.linear_map(weight)
            push = torch.zeros_like(x) if d_c is None else d_c
            if d_weight is not None:
                push = push + ctx.plan.linear_map(d_weight)(x)
            direct = None if d_slopes is None else d_slopes * (A(x) + c)
            if direct is not None:
                push = push + A(direct)
            d_x = _Hook._derivative(
                ctx, weight, push, _slopes(ctx, *saved), ctx.plan.derivative(transpose=False)
            )
            return d_x if direct is None else d_x + direct, None, None, None, None

    @staticmethod
    def vmap(info: Any, in_dims: tuple, *inputs: Any) -> tuple:
        weight, *states, plan, record, memo = inputs
        if record.tracing and not plan.backward:
            raise RuntimeError("trace=True cannot be used under vmap; pass the batch to the solve itself")
        size = info.batch_size
        states = [
            t if t is None else t.expand(size, *t.shape) if dim is None else t.movedim(dim, 0)
            for t, dim in zip(states, in_dims[1:4], strict=True)
        ]
        if in_dims[0] is None:  # one A: the mapped dimension is just more samples
            batch = states[0].shape[:2]
            merged = [t if t is None else t.flatten(0, 1) for t in states]
            *per_sample, iterations = _Hook.apply(weight, *merged, plan, record, memo)
            outputs = [t.unflatten(0, batch) for t in per_sample]
        else:
            solves = [
                _Hook.apply(one, *(t if t is None else t[i] for t in states), plan, record, memo)
                for i, one in enumerate(weight.unbind(in_dims[0]))
            ]
            *outputs, counts = map(torch.stack, zip(*solves, strict=True))
            iterations = counts.max()
        return (*outputs, iterations), (0, 0, 0, 0, None)


# Function.apply asks for this on every call, and working it out takes as long as a step of a small solve.
_Hook.forward.__signature__ = inspect.signature(_Hook.forward)  # type: ignore[attr-defined]


def _run_operator(weight: Tensor, c: Tensor, slopes: Tensor | None, x0: Tensor | None, text: str) -> Outputs:
    plan = plan_from_text(text)
    with torch.no_grad():
        x, v, converged, residual, iterations = solve_plain(weight, c, slopes, x0, plan, Record(), Memo())
    arrange = plan.linear_map(weight).arrange  # the compiler relies on the strides given below
    return arrange(x), arrange(v), converged, residual, iterations


def _operator_shapes(
    weight: Tensor, c: Tensor, slopes: Tensor | None, x0: Tensor | None, text: str
) -> Outputs:
    arrange = plan_from_text(text).linear_map(weight).arrange
    x, v = arrange(torch.empty_like(c)), arrange(torch.empty_like(c))
    batch = c.shape[:1]
    return x, v, c.new_empty(batch, dtype=torch.bool), c.new_empty(batch), c.new_empty((), dtype=torch.int64)


def _operator_context(ctx: Any, inputs: tuple, output: Outputs) -> None:
    weight, c, slopes, _, text = inputs
    _remember(ctx, weight, c, slopes, plan_from_text(text), output)


def _operator_derivative(weight: Tensor, c: Tensor, slopes: Tensor, plan: Plan) -> Tensor:
    return _operator(weight, c, slopes, None, plan.to_text())[0]


def _operator_backward(ctx: Any, g: Tensor, *unused: Tensor) -> tuple:
    return *_gradients(ctx, g, _operator_derivative), None, None


_NAME = "torch_nemo::equilibrium"
torch.library.define(
    _NAME,
    "(Tensor weight, Tensor c, Tensor? slopes, Tensor? x0, str plan) "
    "-> (Tensor, Tensor, Tensor, Tensor, Tensor)",
)
torch.library.impl(_NAME, "default", _run_operator)
torch.library.register_fake(_NAME, _operator_shapes)
torch.library.register_autograd(_NAME, _operator_backward, setup_context=_operator_context)
_operator = torch.ops.torch_nemo.equilibrium.default
