"""The differentiable solve of ``x = φ(Ax + c)``, and its backward hook.

Every derivative is a solve of the same kind, so the hook serves all orders, in reverse and in forward mode.
Graphs that are traced without values use its twin in ``custom_op.py``.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torch_nemo.autodiff import derivatives
from torch_nemo.autodiff.constraint import constrain, eta_gradient, is_last_derivative, pull_back
from torch_nemo.autodiff.custom_op import as_tensors, solve_in_graph
from torch_nemo.autodiff.derivatives import Saved, to_save
from torch_nemo.autodiff.vectorised import for_each_gradient, mapped_first
from torch_nemo.backends import Equation, Plan, execute, execute_with_gradients
from torch_nemo.backends.weights import Origin, can_pull_back
from torch_nemo.maps import RecurrentMap
from torch_nemo.modes import has_values, outer_tangents, transformed, vectorised
from torch_nemo.precision import full_precision
from torch_nemo.solution import Record, Report


def equilibrium(
    equation: Equation, plan: Plan, record: Record, origin: Origin | None = None
) -> tuple[Tensor, Report]:
    """Solve ``equation``, differentiably in ``c``, the slopes and the map's tensors.

    With an ``origin``, the map's weight is still empty. The solve makes it from the raw weights, and the
    gradient goes back to those in the same node. In a traced graph or under ``torch.func``, which take no
    origin, the report counts its iterations in a tensor.
    """
    A, c, slopes, x0, eta = equation
    if x0 is not None or eta is not None:
        x0, eta = None if x0 is None else x0.detach(), None if eta is None else eta.detach()
        equation = Equation(A, c, slopes, x0, eta)
    if not has_values(c):
        if record.tracing:
            raise RuntimeError("trace=True cannot be compiled or exported: its length depends on the data")
        x, _, converged, residual, iterations = solve_in_graph(equation, plan)
    elif transformed():
        x, _, converged, residual, iterations = _FuncHook.apply(
            A.skeleton(), plan, record, x0, eta, c, slopes, *A.tensors()
        )
    elif torch.is_grad_enabled():
        varied = A.tensors() if origin is None else (origin.raw, origin.eta)
        return _Hook.apply((equation, plan, record, origin), c, slopes, *varied)
    else:
        outcome = execute(equation, plan, record, keeps_image=False)
        return outcome.x, outcome.report
    return x, Report(iterations, converged, residual)


def _solve_derivative(plan: Plan, record: Record, equation: Equation) -> Tensor:
    if not vectorised(equation.c):
        return equilibrium(equation, plan.derivative(), record)[0]
    return for_each_gradient(lambda c: _solve_derivative(plan, record, equation._replace(c=c)), equation.c)


class _Hook(torch.autograd.Function):
    """Autograd does not look into its first input, so the others list what can vary.

    Those are ``c``, the slopes, and the tensors of the map or of its origin.
    """

    @staticmethod
    def forward(
        ctx: Any, call: tuple[Equation, Plan, Record, Origin | None], *varied: Tensor | None
    ) -> tuple[Tensor, Report]:
        equation, plan, record, origin = call
        outcome = execute(equation, plan, record, origin=origin)
        assert outcome.image is not None
        ctx.skeleton, ctx.plan, ctx.record = equation.A.skeleton(), plan, record
        origin_tensors, ctx.origin_settings = ((), None) if origin is None else origin.split()
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(*to_save(equation, plan.activation, outcome.x, outcome.image), *origin_tensors)
        return outcome.x, outcome.report

    @staticmethod
    def backward(ctx: Any, g: Tensor | None, *unused: None) -> tuple:
        return None, *_gradients(ctx, g, ctx.needs_input_grad[2:])


def _gradients(ctx: Any, g: Tensor | None, needed: Sequence[bool]) -> list[Tensor | None]:
    """The gradients in ``c``, and in the inputs after it, for each of which ``needed`` has a flag."""
    if g is None:
        return [None] * (1 + len(needed))
    tensors, plan, record = ctx.saved_tensors, ctx.plan, ctx.record
    saved = Saved.restore(ctx.skeleton, tensors)
    with full_precision(g, convolutions=g.dim() > 2):
        if ctx.origin_settings is not None and any(needed):
            return _raw_gradients(saved, Origin.joined(tensors, ctx.origin_settings), plan, record, g)
        return derivatives.gradients(
            saved, plan.activation, g, needed, partial(_solve_derivative, plan, record)
        )


def _raw_gradients(
    saved: Saved, origin: Origin, plan: Plan, record: Record, g: Tensor
) -> list[Tensor | None]:
    """The gradients in ``c``, the slopes (there are none), the raw weights and ``eta``."""
    (weight,) = saved.A.tensors()
    if is_last_derivative(g) and can_pull_back(weight, saved.x, g):
        adjoint = saved.adjoint(plan.activation, g)
        w, in_weight, in_raw = execute_with_gradients(adjoint, plan.derivative(), record, origin, saved.x)
        return [w, None, in_raw, eta_gradient(origin, weight, in_weight)]
    if torch.is_grad_enabled():  # A higher derivative must see how the weight depends on them.
        tracked = constrain(origin.constraint, origin.raw, origin.bound())
        saved = saved._replace(A=saved.A.with_tensors([tracked]))
    solve = partial(_solve_derivative, plan, record)
    in_c, _, in_A = derivatives.gradients(saved, plan.activation, g, (False, True), solve)
    assert in_A is not None
    return [in_c, None, *pull_back(origin, weight, in_A)]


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

    @staticmethod
    def backward(ctx: Any, g: Tensor | None, *unused: None) -> tuple:
        return None, None, None, None, None, *_gradients(ctx, g, ctx.needs_input_grad[6:])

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
