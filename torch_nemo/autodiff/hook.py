"""The differentiable solve of ``x = φ(Ax + c)``, and its backward hook.

Every derivative is a solve of the same kind, so the hook serves all orders, in reverse and in forward mode.
Graphs that are traced without values use its twin in ``custom_op.py``.
"""

from functools import partial
from typing import Any

import torch
from torch import Tensor

from torch_nemo.autodiff import derivatives
from torch_nemo.autodiff.constraint import Origin
from torch_nemo.autodiff.custom_op import as_tensors, solve_in_graph
from torch_nemo.autodiff.derivatives import Saved, to_save
from torch_nemo.autodiff.vectorised import for_each_gradient, mapped_first
from torch_nemo.backends import Equation, Plan, execute
from torch_nemo.maps import RecurrentMap
from torch_nemo.modes import has_values, outer_tangents, transformed, vectorised
from torch_nemo.precision import full_precision
from torch_nemo.solution import Record, Report


def equilibrium(
    equation: Equation, plan: Plan, record: Record, origin: Origin | None = None
) -> tuple[Tensor, Report]:
    """Solve ``equation``, differentiably in ``c``, the slopes and the map's tensors.

    If the map's weight has an ``origin``, the gradient goes on through its constraint, in the same node.
    In a traced graph or under ``torch.func``, the report counts its iterations in a tensor.
    """
    A, c, slopes, x0, eta = equation
    x0, eta = None if x0 is None else x0.detach(), None if eta is None else eta.detach()
    if not has_values(c):
        if record.tracing:
            raise RuntimeError("trace=True cannot be compiled or exported: its length depends on the data")
        x, _, converged, residual, iterations = solve_in_graph(Equation(A, c, slopes, x0, eta), plan)
    elif transformed():
        x, _, converged, residual, iterations = _FuncHook.apply(
            A.skeleton(), plan, record, x0, eta, c, slopes, *A.tensors()
        )
    elif torch.is_grad_enabled():
        varied = A.tensors() if origin is None else (origin.raw, origin.eta)
        return _Hook.apply((A, origin), plan, record, x0, eta, c, slopes, *varied)
    else:
        outcome = execute(equation, plan, record, keeps_image=False)
        return outcome.x, outcome.report
    return x, Report(iterations, converged, residual)


def _solve_derivative(plan: Plan, record: Record, equation: Equation) -> Tensor:
    if not vectorised(equation.c):
        return equilibrium(equation, plan.derivative(), record)[0]
    return for_each_gradient(lambda c: _solve_derivative(plan, record, equation._replace(c=c)), equation.c)


class _Hook(torch.autograd.Function):
    """Its last inputs are the tensors of the map, or of its origin, which autograd would not see in there."""

    @staticmethod
    def forward(
        ctx: Any, parts: tuple[RecurrentMap, Origin | None], plan: Plan, record: Record, *inputs: Any
    ) -> tuple[Tensor, Report]:
        (A, origin), (x0, eta, c, slopes) = parts, inputs[:4]
        equation = Equation(A, c, slopes, x0, eta)
        outcome = execute(equation, plan, record)
        assert outcome.image is not None
        ctx.skeleton, ctx.plan, ctx.record = A.skeleton(), plan, record
        origin_tensors, ctx.origin_settings = ((), None) if origin is None else origin.split()
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(*to_save(equation, plan.activation, outcome.x, outcome.image), *origin_tensors)
        return outcome.x, outcome.report

    @staticmethod
    def backward(ctx: Any, g: Tensor | None, *unused: None) -> tuple:
        if g is None:
            return (None,) * len(ctx.needs_input_grad)
        tensors, needed = ctx.saved_tensors, ctx.needs_input_grad[6:]
        saved, solve = Saved.restore(ctx.skeleton, tensors), partial(_solve_derivative, ctx.plan, ctx.record)
        with full_precision(g, convolutions=g.dim() > 2):
            if ctx.origin_settings is None:
                found = derivatives.gradients(saved, ctx.plan.activation, g, needed, solve)
            else:
                origin = Origin.joined(tensors, ctx.origin_settings)
                found = derivatives.raw_gradients(saved, origin, ctx.plan.activation, g, needed, solve)
        return None, None, None, None, None, *found


class _FuncHook(torch.autograd.Function):
    """The same hook in the form that ``torch.func`` needs, which is slower. Its results are all tensors."""

    @staticmethod
    def forward(skeleton: RecurrentMap, plan: Plan, record: Record, *inputs: Any) -> tuple[Tensor, ...]:
        return as_tensors(execute(_equation(skeleton, *inputs), plan, record))

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple, output: tuple) -> None:
        ctx.skeleton, ctx.plan, ctx.record, ctx.origin_settings = *inputs[:3], None
        saved = to_save(_equation(ctx.skeleton, *inputs[3:]), ctx.plan.activation, *output[:2])
        ctx.set_materialize_grads(False)
        ctx.mark_non_differentiable(*output[1:])
        ctx.save_for_backward(*saved)
        ctx.save_for_forward(*saved)

    backward = staticmethod(_Hook.backward)

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor | None) -> tuple:
        with outer_tangents(ctx.saved_tensors) as tensors:
            saved, solve = (
                Saved.restore(ctx.skeleton, tensors),
                partial(_solve_derivative, ctx.plan, ctx.record),
            )
            with full_precision(saved.x):
                moved = derivatives.tangent(saved, ctx.plan.activation, tangents[5:], solve)
        return moved, None, None, None, None

    @staticmethod
    def vmap(
        info: Any, in_dims: tuple, skeleton: RecurrentMap, plan: Plan, record: Record, *inputs: Any
    ) -> tuple:
        if record.tracing and not plan.backward:
            raise RuntimeError("trace=True cannot be used under vmap; pass the batch to the solve itself")
        size, dims, solve = info.batch_size, in_dims[3:], partial(_FuncHook.apply, skeleton, plan, record)
        mapped = [mapped_first(tensor, dim, size) for tensor, dim in zip(inputs, dims, strict=True)]
        if skeleton.batched and all(
            dim is None for dim in (dims[1], *dims[4:])
        ):  # one A, and just more samples
            x0, c, slopes = (None if mapped[k] is None else mapped[k].flatten(0, 1) for k in (0, 2, 3))
            *per_sample, iterations = solve(x0, inputs[1], c, slopes, *inputs[4:])
            outputs = [tensor.unflatten(0, mapped[2].shape[:2]) for tensor in per_sample]
        else:
            solves = [solve(*(t if t is None else t[i] for t in mapped)) for i in range(size)]
            *outputs, counts = map(torch.stack, zip(*solves, strict=True))
            iterations = counts.max()
        return (*outputs, iterations), (0, 0, 0, 0, None)


def _equation(skeleton: RecurrentMap, x0: Any, eta: Any, c: Any, slopes: Any, *tensors: Any) -> Equation:
    return Equation(skeleton.with_tensors(tensors), c, slopes, x0, eta)
