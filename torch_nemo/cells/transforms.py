"""A cell's equilibrium under ``torch.func`` and forward mode, which see only the tensors that they are given.

The cell is written as a pure function of its state and its tensors. Each derivative is then the fixed point
of another such function, so one ``autograd.Function`` serves all orders.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.autograd import forward_ad

from torch_nemo.autodiff.jacobian import mixed_product
from torch_nemo.autodiff.vectorised import mapped_first
from torch_nemo.autodiff.zero import find_and_report
from torch_nemo.cells.draws import Draws
from torch_nemo.cells.problem import CellProblem, CellSolvers, start_at
from torch_nemo.cells.state import Layout
from torch_nemo.modes import is_torch_error, is_wrapped, module_tensors, outer_tangents, vmap_randomness
from torch_nemo.precision import MixedPrecision, full_precision, with_readable_flags
from torch_nemo.solution import Record
from torch_nemo.trees import leaves, map_tensors

_HIDDEN = (
    "Under torch.func or in forward mode, a cell must get each tensor that is differentiated or mapped as an "
    "argument or keyword, or hold it as a module's parameter or buffer. This one takes one from its closure."
)
_STATE_COMES_FIRST = "With has_aux=True, the whole state is the first of the pair that the cell returns."
_PAIR_NEEDS_AUX = (
    "If the cell returns (state, aux), pass has_aux=True. fixed_point hands that keyword on to a function "
    "that names it or takes **keywords, so use DeepEquilibrium(cell, has_aux=True) for such a one."
)

Pure = Callable[[Tensor, Sequence[Tensor]], Tensor]


@dataclass
class Cell:
    """A user's function with its further arguments, on flat states."""

    function: Callable[..., Any]
    args: tuple[Any, ...]
    kwargs: dict[str, Any]
    modules: list[nn.Module]
    layout: Layout
    has_aux: bool = False
    mixed: MixedPrecision | None = None

    def __call__(self, z: Tensor) -> Tensor:
        result = self._evaluate(z)
        try:
            return self.layout.flatten(result[0] if self.has_aux else result)
        except ValueError as error:
            if not _is_pair(result):
                raise
            raise ValueError(f"{error}. {_STATE_COMES_FIRST if self.has_aux else _PAIR_NEEDS_AUX}") from None

    def aux(self, z: Tensor) -> Any:
        """What the function returns beside the state."""
        return self._evaluate(z)[1]

    def _evaluate(self, z: Tensor) -> Any:
        function = partial(self.function, self.layout.unflatten(z), *self.args, **self.kwargs)
        with nullcontext() if self.mixed is None else self.mixed.restored():
            result = with_readable_flags(function)
        if self.has_aux and not _is_pair(result):
            length = f" of length {len(result)}" if isinstance(result, tuple | list) else ""
            raise TypeError(
                f"with has_aux=True, the cell must return a pair, (state, aux); got a {type(result).__name__}"
                f"{length}. Put all but the state into one tuple or dict, or leave has_aux out."
            )
        return result


def _is_pair(result: Any) -> bool:
    return isinstance(result, tuple | list) and len(result) == 2


class _PureCell:
    """The cell as a function of ``tensors``: those of its arguments, then those of its modules."""

    def __init__(self, cell: Cell, device: torch.device) -> None:
        self._cell, self.draws = cell, Draws(device)
        self._places = [place for module in cell.modules for place in module_tensors(module)]
        given = [leaf for leaf in leaves((cell.args, cell.kwargs)) if isinstance(leaf, Tensor)]
        self.tensors = given + [place.store[place.name] for place in self._places]

    def __call__(self, z: Tensor, tensors: Sequence[Tensor]) -> Tensor:
        remaining = iter(tensors)
        args, kwargs = map_tensors(lambda _: next(remaining), (self._cell.args, self._cell.kwargs))
        with self._holding(remaining), self.draws.undone():
            self.draws.rewind()
            return replace(self._cell, args=args, kwargs=kwargs)(z)

    @contextmanager
    def _holding(self, tensors: Iterator[Tensor]) -> Iterator[None]:
        before = [place.store[place.name] for place in self._places]
        for place, tensor in zip(self._places, tensors, strict=True):
            place.store[place.name] = tensor.clone() if place.updated else tensor
        try:
            yield
        finally:
            for place, tensor in zip(self._places, before, strict=True):
                place.store[place.name] = tensor


def transformed_fixed_point(
    cell: Cell, start: Tensor, method: CellSolvers, record: Record
) -> tuple[Any, ...]:
    """The equilibrium, whether it converged, its residual, the number of steps, and the cell's ``aux``."""
    f = _PureCell(cell, start.device)
    with full_precision(start):
        detached = [tensor.detach() for tensor in f.tensors]
        probe = f(start, detached)
        f.draws.learn(lambda: f(start, detached))
        if probe.requires_grad or forward_ad.unpack_dual(probe).tangent is not None:
            raise RuntimeError(_HIDDEN)
        result = _FixedPoint.apply(_Equation(f, method, record), start, *f.tensors)
        f.draws.rewind()
        # This is the one evaluation that advances the generators and updates the buffers.
        if cell.has_aux:
            aux = cell.aux(result[0])
        else:
            aux = None
            with torch.no_grad():
                cell(result[0])
    if f.draws.any and "Different" in vmap_randomness():
        raise RuntimeError(
            "Under vmap, a random cell keeps one mask for all; pass randomness='same', or call eval()"
        )
    return *result, aux


@dataclass
class _Equation:
    """``z = f(z, tensors)``."""

    f: Pure
    method: CellSolvers
    record: Record
    backward: bool = False

    def solve_linear(self, product: Pure, constant: Tensor, tensors: Sequence[Tensor]) -> Tensor:
        """The ``w`` with ``w = product(w, tensors) + constant``."""
        mixed = self.method.policy.mixed

        def f(w: Tensor, given: Sequence[Tensor]) -> Tensor:
            if mixed is None:
                return product(w, given[1:]) + given[0]
            return mixed_product(mixed, lambda w: product(w, given[1:]), w) + given[0]

        linear = replace(self, f=f, backward=True)
        return _FixedPoint.apply(linear, torch.zeros_like(constant), constant, *tensors)[0]

    def pull_back(self, w: Tensor, at: Sequence[Tensor]) -> Tensor:
        """``Jᵀw``, for the Jacobian in the state. ``at`` is the state, then the tensors."""
        return torch.func.vjp(lambda z: self.f(z, at[1:]), at[0])[1](w)[0]

    def push_forward(self, t: Tensor, at: Sequence[Tensor]) -> Tensor:
        """``Jt``."""
        return torch.func.vjp(lambda w: self.pull_back(w, at), torch.zeros_like(t))[1](t)[0]

    def gradients(self, w: Tensor, at: Sequence[Tensor], places: Sequence[int]) -> tuple[Tensor, ...]:
        """The gradients of ``⟨w, f⟩`` in the tensors at ``places``."""
        z, *tensors = at

        def varied(*chosen: Tensor) -> Tensor:
            changed = dict(zip(places, chosen, strict=True))
            return self.f(z, [changed.get(place, tensor) for place, tensor in enumerate(tensors)])

        return torch.func.vjp(varied, *(tensors[place] for place in places))[1](w)


class _FixedPoint(torch.autograd.Function):
    @staticmethod
    def forward(equation: _Equation, start: Tensor, *tensors: Tensor) -> tuple[Tensor, ...]:
        def f(z: Tensor) -> Tensor:
            try:
                image = equation.f(z, tensors)
            except RuntimeError as error:
                if is_torch_error(error, "escaped from vmap"):
                    raise RuntimeError(_HIDDEN) from error
                raise
            if is_wrapped(image):
                raise RuntimeError(_HIDDEN)
            return image

        method, incoming = equation.method, tensors[0] if equation.backward else None
        solver = method.backward_solver if equation.backward else method.solver
        policy = (
            method.policy.for_derivatives(not equation.record.stuck) if equation.backward else method.policy
        )
        with full_precision(start):
            begin = start_at(start, solver)
            x, _, report, *_ = find_and_report(
                solver, CellProblem(f, policy), begin, equation.record, incoming
            )
        return x, report.converged, report.residual, x.new_full((), report.iterations, dtype=torch.int64)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple, output: tuple) -> None:
        ctx.equation = inputs[0]
        ctx.set_materialize_grads(False)
        ctx.mark_non_differentiable(*output[1:])
        ctx.save_for_backward(output[0], *inputs[2:])
        ctx.save_for_forward(output[0], *inputs[2:])

    @staticmethod
    def backward(ctx: Any, g: Tensor | None, *unused: None) -> tuple:
        equation, at, needed = ctx.equation, ctx.saved_tensors, ctx.needs_input_grad[2:]
        places, found = [place for place, need in enumerate(needed) if need], {}
        if g is not None and places:
            mixed = equation.method.policy.mixed
            with full_precision(g):
                w = equation.solve_linear(equation.pull_back, g, at)
            with full_precision(g), nullcontext() if mixed is None else mixed.products():
                found = dict(zip(places, equation.gradients(w, at, places), strict=True))
        return None, None, *map(found.get, range(len(needed)))

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor | None) -> tuple:
        equation, moves = ctx.equation, {place: t for place, t in enumerate(tangents[2:]) if t is not None}
        with outer_tangents(ctx.saved_tensors) as at, full_precision(at[0]):
            transpose = torch.func.vjp(
                lambda w: equation.gradients(w, at, list(moves)), torch.zeros_like(at[0])
            )[1]
            (push,) = transpose(tuple(moves.values()))
            return equation.solve_linear(equation.push_forward, push, at), None, None, None

    @staticmethod
    def vmap(info: Any, in_dims: tuple, equation: _Equation, *inputs: Tensor) -> tuple:
        size = info.batch_size
        mapped = [mapped_first(tensor, dim, size) for tensor, dim in zip(inputs, in_dims[1:], strict=True)]
        solves = [_FixedPoint.apply(equation, *(tensor[i] for tensor in mapped)) for i in range(size)]
        *outputs, counts = map(torch.stack, zip(*solves, strict=True))
        return (*outputs, counts.max()), (0, 0, 0, None)
