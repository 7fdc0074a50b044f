"""One call of a cell's equilibrium, from its start to its ``Solution``."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.attention import SDPBackend, sdpa_kernel

from torch_nemo.autodiff.zero import attach_gradient, check_eager, find_and_report
from torch_nemo.cells.keywords import refuse_solver_options
from torch_nemo.cells.pinned import RepeatableCell
from torch_nemo.cells.problem import CellProblem, CellSolvers
from torch_nemo.cells.reach import reachable_modules
from torch_nemo.cells.state import Layout, widened
from torch_nemo.cells.transforms import Cell, transformed_fixed_point
from torch_nemo.errors import check_count, check_flag
from torch_nemo.modes import is_torch_error, transformed, without_donated_buffers
from torch_nemo.operators.problem import UNPROVED
from torch_nemo.precision import autocasting, full_precision
from torch_nemo.solution import Record, Solution
from torch_nemo.solvers import Solver
from torch_nemo.solvers.loop import Start
from torch_nemo.solvers.stopping import with_tolerance
from torch_nemo.trees import map_tensors

_BATCH_NORMS = (nn.BatchNorm1d, nn.BatchNorm2d, nn.BatchNorm3d, nn.SyncBatchNorm)


class Request(NamedTuple):
    """Find the ``z`` with ``z = function(z, *args, **kwargs)``."""

    function: Callable[..., Any]
    z0: Any
    args: tuple[Any, ...]
    kwargs: dict[str, Any]
    batched: bool
    iterates: Sequence[int] = ()
    tracing: bool = False
    #: Whether the function returns a pair of the state and anything else.
    has_aux: bool = False


def solve_cell(request: Request, solver: Solver, backward_solver: Solver, record: Record) -> Solution:
    check_flag("batched", request.batched)
    check_flag("has_aux", request.has_aux)
    if not isinstance(request.iterates, Sequence):
        raise TypeError(f"iterates must be step numbers, such as (5, 10); got {request.iterates!r}")
    refuse_solver_options(request.function, request.kwargs)
    steps = tuple(check_count("each of iterates", step) for step in request.iterates)
    z0, args, kwargs = widened((request.z0, request.args, request.kwargs))
    layout, modules = Layout(z0, request.batched), reachable_modules(request.function, args, kwargs)
    cell = Cell(request.function, args, kwargs, modules, layout, request.has_aux)
    start = layout.flatten(z0).detach()
    check_eager(start)
    solver, backward_solver = (_within_reach(each, layout.precision) for each in (solver, backward_solver))
    coupled = bool(layout.batch) and _uses_batch_statistics(modules)
    method = CellSolvers(solver, backward_solver, UNPROVED._replace(parts=layout.sizes, coupled=coupled))
    if transformed():
        if steps or request.tracing:
            raise RuntimeError("iterates and trace=True cannot be used under torch.func or in forward mode")
        x, converged, residual, iterations, aux = transformed_fixed_point(cell, start, method, record)
        solution = Solution(layout.unflatten(x), converged, residual, iterations, _unproved(residual), record)
        solution.aux = aux
        return solution
    if torch.compiler.is_compiling():  # the loop depends on the data; a cell may be compiled by itself
        return torch.compiler.disable(_solve)(cell, start, method, record, steps, request.tracing)
    return _solve(cell, start, method, record, steps, request.tracing)


def _within_reach(solver: Solver, dtype: torch.dtype) -> Solver:
    """A 16-bit state is solved in float32, but the cell rounds it, so a default ``tol`` allows for that."""
    if solver.tol is None and dtype.itemsize < 4:
        return with_tolerance(solver, 2 * torch.finfo(dtype).eps)
    return solver


@contextmanager
def _explaining_autocast(start: Tensor) -> Iterator[None]:
    was_on = autocasting(start)
    try:
        yield
    except RuntimeError as error:
        if was_on and is_torch_error(error, "16-bit operand"):
            raise RuntimeError(
                "under autocast the cell runs in float32, and it uses a 16-bit tensor that is not one of its "
                f"arguments. Pass that tensor as an argument, or call .float() on it. ({error})"
            ) from error
        raise


def _solve(
    cell: Cell, start: Tensor, method: CellSolvers, record: Record, steps: tuple[int, ...], tracing: bool
) -> Solution:
    f, tracked = RepeatableCell(cell, cell.modules, start.device), torch.is_grad_enabled()
    problem = CellProblem(f, method.policy, tracked)
    with _explaining_autocast(start), full_precision(start), without_donated_buffers():
        try:
            with torch.no_grad():
                warm = bool(start.any())  # A warm start may be the answer, which must not share its memory.
                begin = Start(start.to(copy=warm).contiguous(), warm)
                outcome = find_and_report(
                    method.solver, problem, begin, record, kept_steps=steps, tracing=tracing
                )
            x = attach_gradient(problem, outcome, method.backward_solver, record)
            iterates = _with_cheap_gradients(f, outcome.iterates) if tracked and steps else outcome.iterates
            aux = _aux_at(x, f, cell) if cell.has_aux else None
        finally:
            f.finish()
    report = outcome.report
    solution = Solution(
        cell.layout.unflatten(x),
        report.converged,
        report.residual,
        report.iterations,
        _unproved(report.residual),
        record,
    )
    solution.aux = aux
    solution.iterates = [cell.layout.unflatten(iterate) for iterate in iterates]
    solution.penalty = partial(_jacobian_penalty, f, cell, x, report.residual)
    return solution


def _uses_batch_statistics(modules: Sequence[nn.Module]) -> bool:
    return any(isinstance(m, _BATCH_NORMS) and (m.training or m.running_mean is None) for m in modules)


def _unproved(residual: Tensor) -> Callable[[], Tensor]:
    return partial(torch.full_like, residual, math.inf)


def _aux_at(x: Tensor, f: RepeatableCell, cell: Cell) -> Any:
    """One more evaluation, with the solve's masks. Its graph leads back through ``x``."""
    with f.revisited():
        return f.with_function(cell.aux)(x)


def _with_cheap_gradients(f: RepeatableCell, iterates: Sequence[Tensor]) -> list[Tensor]:
    """Each keeps its value, and takes the gradient of one evaluation of the cell there."""
    with f.revisited():
        images = [f(iterate) for iterate in iterates]
    return [iterate + (image - image.detach()) for iterate, image in zip(iterates, images, strict=True)]


def _jacobian_penalty(f: RepeatableCell, cell: Cell, x: Tensor, residual: Tensor, probes: int) -> Tensor:
    """Hutchinson's estimate, with random signs. The fused attention kernels have no second derivative."""
    tracking = torch.is_grad_enabled() and x.requires_grad
    with torch.inference_mode(False), torch.enable_grad(), full_precision(x), sdpa_kernel(SDPBackend.MATH):
        point = x.clone() if tracking else x.detach().clone().requires_grad_()
        args, kwargs = map_tensors(lambda t: t.clone() if t.is_inference() else t, (cell.args, cell.kwargs))
        f = f.with_function(replace(cell, args=args, kwargs=kwargs))
        with f.revisited(), without_donated_buffers():
            image = f(point)
        if x.numel() and (image - point).abs().max() > 2 * residual.max() + 1e-3 * x.abs().max():
            raise RuntimeError(
                "jacobian_penalty evaluates the cell again, and the cell or its inputs have changed "
                "since the solve. Call it straight after the solve."
            )
        total = x.new_zeros(())
        for _ in range(probes if image.requires_grad else 0):
            signs = torch.empty_like(image).bernoulli_(0.5).mul_(2).sub_(1)
            options = {"retain_graph": True, "create_graph": tracking, "materialize_grads": True}
            total = total + torch.autograd.grad(image, point, signs, **options)[0].square().sum()
    return total / (probes * max(x.numel(), 1))
