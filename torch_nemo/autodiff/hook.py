"""The differentiable solve of ``x = φ(Ax + c)``, and its backward hook.

Every derivative is a solve of the same kind, so the hook serves all orders, in reverse and in forward mode.
Graphs that are traced without values use its twin in ``operator.py``.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_nemo.autodiff import derivatives
from torch_nemo.autodiff.derivatives import Needed, Saved, Variation
from torch_nemo.autodiff.operator import solve_in_graph
from torch_nemo.autodiff.plan import Plan, Solved, execute
from torch_nemo.autodiff.vectorised import for_each_gradient, mapped_first
from torch_nemo.backends import Equation
from torch_nemo.backends.choice import chosen
from torch_nemo.maps import RecurrentMap
from torch_nemo.memo import Memo
from torch_nemo.modes import has_values, outer_tangents, transformed
from torch_nemo.precision import full_precision
from torch_nemo.solution import Record, Report


class Result(NamedTuple):
    """A solution with its gradient, and each sample's status."""

    x: Tensor
    converged: Tensor
    residual: Tensor
    iterations: Tensor | int


def equilibrium(equation: Equation, plan: Plan, record: Record, memo: Memo) -> Result:
    """Solve ``equation``, differentiably in ``c``, the slopes and the map's tensors."""
    A, c, slopes, x0, eta = equation
    x0, eta = None if x0 is None else x0.detach(), None if eta is None else eta.detach()
    if not has_values(c):
        if record.tracing:
            raise RuntimeError("trace=True cannot be compiled or exported: its length depends on the data")
        x, _, *status = solve_in_graph(Equation(A, c, slopes, x0, eta), plan)
        return Result(x, *status)
    if transformed():
        x, _, *status = _FuncHook.apply(_Setup(A, plan, record, memo), c, slopes, x0, eta, *A.tensors())
        return Result(x, *status)
    if torch.is_grad_enabled():
        x, report = _Hook.apply(_Setup(A, plan, record, memo), c, slopes, x0, eta, *A.tensors())
    else:
        x, _, report, *_ = execute(plan, equation, record, memo, keeps_image=False)
    return Result(x, report.converged, report.residual, report.iterations)


class _Setup:
    """The hook's one argument that is not a tensor. ``torch.func`` would look inside a tuple."""

    def __init__(self, A: RecurrentMap, plan: Plan, record: Record, memo: Memo) -> None:
        self.skeleton, self.record, self.memo = A.skeleton(), record, memo
        # The backward pass may run after the user's `backend` block has ended, or in another thread.
        self.plan = plan if plan.backend else plan.on_backend(chosen())

    def equation(self, c: Any, slopes: Any, x0: Any, eta: Any, *tensors: Any) -> Equation:
        return Equation(self.skeleton.with_tensors(tensors), c, slopes, x0, eta)

    def solve_derivative(self, equation: Equation) -> Tensor:
        def solve(c: Tensor) -> Tensor:
            return equilibrium(equation._replace(c=c), self.plan.derivative(), self.record, self.memo).x

        return for_each_gradient(solve, equation.c)


class _Hook(torch.autograd.Function):
    """Its inputs are a ``_Setup``, then ``c``, ``slopes``, ``x0``, ``eta`` and the map's tensors."""

    @staticmethod
    def forward(ctx: Any, setup: _Setup, *inputs: Any) -> tuple[Tensor, Report]:
        equation = setup.equation(*inputs)
        x, image, report, *_ = execute(setup.plan, equation, setup.record, setup.memo)
        assert image is not None
        ctx.setup = setup
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(*Saved.of(equation, setup.plan.activation, x, image).flat())
        return x, report

    @staticmethod
    def backward(ctx: Any, g: Tensor | None, *unused: None) -> tuple:
        if g is None:
            return (None,) * len(ctx.needs_input_grad)
        setup, (_, _, slopes_needed, _, _, *tensors_needed) = ctx.setup, ctx.needs_input_grad
        saved, needed = (
            Saved.from_flat(setup.skeleton, ctx.saved_tensors),
            Needed(slopes_needed, tensors_needed),
        )
        with full_precision(g, convolutions=g.dim() > 2):
            found = derivatives.gradients(saved, setup.plan.activation, g, needed, setup.solve_derivative)
        return None, found.c, found.slopes, None, None, *found.tensors


class _FuncHook(torch.autograd.Function):
    """The same hook in the form that ``torch.func`` needs, which is slower. It returns a ``Solved``."""

    @staticmethod
    def forward(setup: _Setup, *inputs: Any) -> tuple[Tensor, ...]:
        return tuple(Solved.of(execute(setup.plan, setup.equation(*inputs), setup.record, setup.memo)))

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple, output: tuple) -> None:
        ctx.setup = setup = inputs[0]
        saved = Saved.of(setup.equation(*inputs[1:]), setup.plan.activation, *output[:2]).flat()
        ctx.set_materialize_grads(False)
        ctx.mark_non_differentiable(*output[1:])
        ctx.save_for_backward(*saved)
        ctx.save_for_forward(*saved)

    backward = staticmethod(_Hook.backward)

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor | None) -> tuple:
        setup, (_, c, slopes, _, _, *tensors) = ctx.setup, tangents
        with outer_tangents(ctx.saved_tensors) as flat:
            saved, moves = Saved.from_flat(setup.skeleton, flat), Variation(c, slopes, tensors)
            with full_precision(saved.x):
                moved = derivatives.tangent(saved, setup.plan.activation, moves, setup.solve_derivative)
        return moved, None, None, None, None

    @staticmethod
    def vmap(info: Any, in_dims: tuple, setup: _Setup, *inputs: Any) -> tuple:
        if setup.record.tracing and not setup.plan.backward:
            raise RuntimeError("trace=True cannot be used under vmap; pass the batch to the solve itself")
        size, dims = info.batch_size, in_dims[1:]
        states = [mapped_first(tensor, dim, size) for tensor, dim in zip(inputs[:3], dims[:3], strict=True)]
        if setup.skeleton.batched and all(dim is None for dim in dims[3:]):  # one A, and just more samples
            merged = [state if state is None else state.flatten(0, 1) for state in states]
            *per_sample, iterations = _FuncHook.apply(setup, *merged, *inputs[3:])
            outputs = [tensor.unflatten(0, states[0].shape[:2]) for tensor in per_sample]
        else:
            mapped = [mapped_first(tensor, dim, size) for tensor, dim in zip(inputs, dims, strict=True)]
            solves = [
                _FuncHook.apply(setup, *(t if t is None else t[i] for t in mapped)) for i in range(size)
            ]
            *outputs, counts = map(torch.stack, zip(*solves, strict=True))
            iterations = counts.max()
        return (*outputs, iterations), (0, 0, 0, 0, None)
