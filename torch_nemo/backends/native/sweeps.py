"""The kernel's solve of a dense or convolutional equation, in one call of ``csrc/solve.h``."""

import math
from functools import lru_cache
from typing import Any

import torch
from torch import Tensor

from torch_nemo.activations import Activation
from torch_nemo.backends.base import Backend, Declined, Equation, Plan, chosen
from torch_nemo.backends.native import activation, library, methods
from torch_nemo.backends.native.report import PackedReport
from torch_nemo.maps.base import Transposed
from torch_nemo.maps.convolution import Convolution
from torch_nemo.maps.dense import Dense
from torch_nemo.maps.doubled import Doubled
from torch_nemo.maps.graph import Graph
from torch_nemo.maps.grid import Grid
from torch_nemo.operators.error_bounds import ADJOINT_ROUNDINGS, SUM_ALLOWANCE
from torch_nemo.solution import Outcome
from torch_nemo.solvers import Auto, PeacemanRachford, Solver
from torch_nemo.solvers.limits import ACCELERATION, PATIENCE, TooCoarse
from torch_nemo.solvers.stopping import limits_of

#: The kernel counts the units of a padded sample in 32 bits.
_MOST_UNITS = 2**31 - 1
#: Measured: a convolution is faster in the kernel only if one unit of all its samples takes this many bytes.
_LEAST_CONVOLUTION_BYTES = 48
#: The kernel reads groups and dilation as zeros in a larger weight, which each solve writes and scans.
#: Measured: that pays up to about this many of its entries for each entry of the state.
_MOST_WEIGHTS_PER_UNIT = 4
#: A weight of this many entries is written out whatever the state's size; more if the kernel is asked for.
_FEW_WEIGHTS = 2**18
_FEW_WEIGHTS_IF_ASKED = 2**24


class NativeSweeps(Backend):
    name = "native"

    def solve(self, equation: Equation, plan: Plan, keeps_image: bool) -> Outcome | Declined:
        A, c, slopes, x0, eta, slope_error = equation
        transposed = isinstance(A, Transposed)
        core: Any = A.original if isinstance(A, Transposed) else A
        doubled = isinstance(core, Doubled)
        core = core.on_sum if doubled else core
        if type(core) in (Graph, Grid):
            return Declined()
        if reason := _obstacle(core, equation, plan):
            return Declined(reason)
        weight = core.plain_kernel() if type(core) is Convolution else core.weight
        layout, prepared = _prepare(
            (weight.shape, c.shape, transposed, doubled, type(core) is Convolution and core.circular),
            (plan.solver, plan.margin, c.dtype),
            plan.activation if slopes is None else activation.Slopes.of(plan.activation),
        )
        if layout is None or not _fit_with_c(equation, layout["channels"]):
            raise library.misfit(A=core.weight, c=c, slopes=slopes, x0=x0, eta=eta)
        inverse = None if type(plan.solver) is Auto else methods.prepare_steps(equation, plan)
        has_space = c.dim() > 2
        if has_space:
            c, slopes, x0 = (_channels_last(state, doubled) for state in (c, slopes, x0))
        x = torch.empty_like(c, memory_format=torch.contiguous_format)
        image = torch.empty_like(x) if keeps_image else None
        notes = {} if plan.memo is None else plan.memo.notes_on("A", core.weight)
        kept_layout, kept_rows = notes.get("rows", (None, None))
        steps, too_coarse, passed, status, rows, _ = library.kernel.solve(
            library.machine.settings(c),
            prepared,
            weight=weight,
            inverse=inverse,
            eta=eta if eta is None else eta.to(c),
            c=c,
            slopes=slopes,
            slope_error=slope_error,
            x0=x0,
            kept_rows=kept_rows if kept_layout == layout else None,
            x=x,
            image=image,
        )
        notes["rows"] = layout, rows
        if too_coarse:
            raise TooCoarse
        if has_space:
            x, image = (_channels_first(state, doubled) for state in (x, image))
        report = PackedReport.of(steps, status, c.dtype, transposed)
        return Outcome(x, image, report, passed, None if passed else report.stalled)


def _obstacle(core: Any, equation: Equation, plan: Plan) -> str | None:
    _, c, slopes, x0, _ = equation[:5]
    if type(core) is Convolution:
        shape = core.plain_shape()
        if math.prod(c.shape[1:]) * math.prod(shape[2:]) > _MOST_UNITS:
            return f"a sample of shape {tuple(c.shape[1:])} is too large for it"
        is_asked_for = (plan.backend or chosen()) == "native"
        few = _FEW_WEIGHTS_IF_ASKED if is_asked_for else _FEW_WEIGHTS
        if math.prod(shape) > max(core.weight.numel(), _MOST_WEIGHTS_PER_UNIT * c.numel(), few):
            return f"it would have to write out the groups and the dilation as a weight of shape {shape}"
        if len(c) * c.element_size() < _LEAST_CONVOLUTION_BYTES and not is_asked_for:
            return "a convolution on so few samples would leave its vectors mostly empty"
    elif type(core) is not Dense:
        return f"it has only a matrix or a convolution that all samples share, and got {type(core).__name__}"
    if type(plan.solver) is PeacemanRachford and c.dim() > 2:
        return "it runs Peaceman-Rachford only where the resolvent is one matrix"
    return solver_obstacle(equation, plan) or library.obstacle(c, core.weight, slopes, x0)


def solver_obstacle(equation: Equation, plan: Plan) -> str | None:
    """What rules out the kernel whatever the map is."""
    if plan.tracing:
        return "only the PyTorch loop records a trace, as trace=True asks"
    if equation.slopes is None and (reason := activation.obstacle(plan.activation)):
        return reason
    return methods.obstacle(plan.solver)


def _channels_last(state: Tensor | None, doubled: bool) -> Any:
    """A view of a state as the kernel stores it: ``[half][sample][site][channel]``."""
    if state is None:
        return None
    return (state.transpose(0, 1) if doubled else state).movedim(1 + doubled, -1)


def _channels_first(stored: Tensor | None, doubled: bool) -> Any:
    if stored is None:
        return None
    state = stored.movedim(-1, 1 + doubled)
    return state.transpose(0, 1) if doubled else state


@lru_cache(maxsize=256)
def _prepare(
    form: tuple, rule: tuple, phi: Activation | activation.Slopes
) -> tuple[dict[str, Any] | None, object]:
    """All that is the same from call to call: the layout, and the kernel's job without its tensors.

    ``rule`` has the arguments of :func:`_rule`, and ``form`` those of :func:`_layout` for the whole batch.
    """
    weight, state, *flags = form
    layout = _layout(weight, state[1:], *flags)
    if layout is None:
        return None, None
    fields = {"activation": activation.encode(phi), "rule": _rule(*rule), "mixing": ACCELERATION._asdict()}
    return layout, library.kernel.prepare(batch=state[0], **layout, **fields, **methods.encode(rule[0]))


def _rule(solver: Solver, margin: float, dtype: torch.dtype) -> dict[str, float]:
    """The fields of ``Rule`` in ``csrc/kernel.h``."""
    return limits_of(solver, margin, dtype)._asdict() | {
        "error_factor": SUM_ALLOWANCE / min(margin, 1),
        "term_rounding": ADJOINT_ROUNDINGS * torch.finfo(dtype).eps,
        "patience": PATIENCE,
        "max_iter": min(solver.max_iter, 2**62),
        "check_every": min(solver.check_every or 0, 2**62),
        "every_step": solver.tol == 0,
    }


def _layout(
    weight: torch.Size, sample: torch.Size, transposed: bool, doubled: bool, circular: bool
) -> dict[str, Any] | None:
    """The fields of ``Solve`` in ``csrc/kernel.h`` that shape its rows; None if the shapes do not fit."""
    fits = (
        2 <= len(weight) <= 5
        and weight[1] == weight[0] > 0
        and math.prod(weight[2:]) % 2 == 1
        and len(sample) == len(weight) - 1 + doubled
        and sample[: 1 + doubled] == ((2, weight[0]) if doubled else (weight[0],))
        and 0 not in sample
    )
    if not fits:
        return None
    padding = (1,) * (5 - len(weight))
    return {
        "channels": weight[0],
        "halves": 1 + doubled,
        "sides": (*padding, *sample[1 + doubled :]),
        "taps": (*padding, *weight[2:]),
        "transposed": transposed,
        "circular": circular,
    }


def _fit_with_c(equation: Equation, channels: int) -> bool:
    _, c, slopes, x0, eta = equation[:5]
    return (
        (slopes is None or slopes.shape == c.shape)
        and (x0 is None or x0.shape == c.shape)
        and (eta is None or eta.shape == (channels,))
    )
