"""One call of a cell's equilibrium, from its start to its ``Solution``."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.attention import SDPBackend, sdpa_kernel

from torch_nemo.autodiff.zero import SolveGraphs, check_eager, find_and_report
from torch_nemo.cells.keywords import refuse_solver_options
from torch_nemo.cells.pinned import RepeatableCell
from torch_nemo.cells.problem import CellProblem, CellSolvers, TrackedCellProblem, start_at
from torch_nemo.cells.reach import reachable_modules
from torch_nemo.cells.state import Layout, widened
from torch_nemo.cells.transforms import Cell, transformed_fixed_point
from torch_nemo.errors import check_count, check_flag
from torch_nemo.modes import is_torch_error, transformed, without_donated_buffers
from torch_nemo.operators.problem import UNPROVED
from torch_nemo.precision import MixedPrecision, autocasting, full_precision
from torch_nemo.solution import Record, Solution
from torch_nemo.solvers import Solver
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
    mixed_precision: bool = False


def solve_cell(request: Request, solver: Solver, backward_solver: Solver, record: Record) -> Solution:
    check_flag("batched", request.batched)
    check_flag("has_aux", request.has_aux)
    check_flag("mixed_precision", request.mixed_precision)
    if not isinstance(request.iterates, Sequence):
        raise TypeError(f"iterates must be step numbers, such as (5, 10); got {request.iterates!r}")
    refuse_solver_options(request.function, request.kwargs)
    steps = tuple(check_count("each of iterates", step) for step in request.iterates)
    z0, given = widened(request.z0), (request.args, request.kwargs)
    layout = Layout(z0, request.batched)
    start = layout.flatten(z0).detach()
    check_eager(start)
    mixed = _callers_precision(start) if request.mixed_precision else None
    args, kwargs = widened(given) if mixed is None else given
    modules = reachable_modules(request.function, args, kwargs)
    cell = Cell(request.function, args, kwargs, modules, layout, request.has_aux, mixed)
    if start.is_meta:
        return _shapes_only(cell, start, record, len(steps))
    solver, backward_solver = (_within_reach(each, layout.precision) for each in (solver, backward_solver))
    coupled = bool(layout.batch) and _uses_batch_statistics(modules)
    policy = UNPROVED._replace(parts=layout.sizes, coupled=coupled, mixed=mixed)
    method = CellSolvers(solver, backward_solver, policy)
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


def _callers_precision(start: Tensor) -> MixedPrecision | None:
    read = MixedPrecision.of_caller
    return (torch.compiler.disable(read) if torch.compiler.is_dynamo_compiling() else read)(start)


def _shapes_only(cell: Cell, start: Tensor, record: Record, iterates: int) -> Solution:
    """The meta device has no values, so one evaluation gives all that a solve would."""
    x = cell(start)
    residual = start.new_empty(cell.layout.batch)
    solution = Solution(cell.layout.unflatten(x), residual.bool(), residual, 0, _unproved(residual), record)
    solution.aux = cell.aux(x) if cell.has_aux else None
    solution.iterates = [cell.layout.unflatten(x) for _ in range(iterates)]
    solution.penalty = lambda probes: x.sum()
    return solution


def _within_reach(solver: Solver, dtype: torch.dtype) -> Solver:
    """A 16-bit state is solved in float32, but the cell rounds it, so a default ``tol`` allows for that."""
    if solver.tol is None and dtype.itemsize < 4:
        return with_tolerance(solver, 2 * torch.finfo(dtype).eps)
    return solver


@contextmanager
def _explaining_autocast(cell: Cell, start: Tensor) -> Iterator[None]:
    was_on = autocasting(start) and cell.mixed is None
    try:
        yield
    except RuntimeError as error:
        if was_on and is_torch_error(error, "16-bit operand"):
            raise RuntimeError(
                "under autocast the cell runs in float32, and it uses a 16-bit tensor that is not one of its "
                "arguments. Pass that tensor as an argument, call .float() on it, or pass "
                f"mixed_precision=True. ({error})"
            ) from error
        raise


def _solve(
    cell: Cell, start: Tensor, method: CellSolvers, record: Record, steps: tuple[int, ...], tracing: bool
) -> Solution:
    f, tracked = RepeatableCell(cell, cell.modules, start.device), torch.is_grad_enabled()
    graphs = SolveGraphs(CellProblem(f, method.policy), method.backward_solver, record)
    problem = TrackedCellProblem(graphs) if tracked else graphs.problem
    with _explaining_autocast(cell, start), full_precision(start), without_donated_buffers():
        try:
            with torch.no_grad():
                begin = start_at(start, method.solver)
                outcome = find_and_report(
                    method.solver, problem, begin, record, kept_steps=steps, tracing=tracing
                )
            x = graphs.attach_gradient(outcome)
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
    residual = None if method.solver._has_fixed_steps else report.residual
    solution.penalty = partial(_jacobian_penalty, f, cell, x, residual)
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


def _jacobian_penalty(
    f: RepeatableCell, cell: Cell, x: Tensor, residual: Tensor | None, probes: int
) -> Tensor:
    """Hutchinson's estimate, with random signs. The fused attention kernels have no second derivative.

    If the solve's ``residual`` is given, one value is read to see that the cell is still the same.
    """
    tracking = torch.is_grad_enabled() and x.requires_grad
    with torch.inference_mode(False), torch.enable_grad(), full_precision(x), sdpa_kernel(SDPBackend.MATH):
        point = x.clone() if tracking else x.detach().clone().requires_grad_()
        args, kwargs = map_tensors(lambda t: t.clone() if t.is_inference() else t, (cell.args, cell.kwargs))
        f = f.with_function(replace(cell, args=args, kwargs=kwargs))
        with f.revisited(), without_donated_buffers():
            image = f(point)
        slack = 1e-3 if cell.mixed is None else 8 * cell.mixed.eps
        if (
            residual is not None
            and x.numel()
            and (image - point).abs().max() > 2 * residual.max() + slack * x.abs().max()
        ):
            raise RuntimeError(
                "jacobian_penalty evaluates the cell again, and the cell or its inputs have changed "
                "since the solve. Call it straight after the solve."
            )
        total = x.new_zeros(())
        for _ in range(probes if image.requires_grad else 0):
            signs = torch.empty_like(image).bernoulli_(0.5).mul_(2).sub_(1)
            options = {"retain_graph": True, "create_graph": tracking, "materialize_grads": True}
            with nullcontext() if cell.mixed is None else cell.mixed.products():
                total = total + torch.autograd.grad(image, point, signs, **options)[0].square().sum()
    return total / (probes * max(x.numel(), 1))
