"""The back end that solves dense and convolutional equations by in-place sweeps, in one call."""

import math
from functools import lru_cache
from typing import Any

import torch
from torch import Tensor

from torch_nemo.activations import Activation
from torch_nemo.backends.base import Backend, Equation, Plan, TooCoarse
from torch_nemo.backends.native import activation, library
from torch_nemo.backends.native.report import PackedReport
from torch_nemo.maps.base import Transposed
from torch_nemo.maps.convolution import Convolution
from torch_nemo.maps.dense import Dense
from torch_nemo.maps.doubled import Doubled
from torch_nemo.operators.error_bounds import ADJOINT_ROUNDINGS, SUM_ALLOWANCE
from torch_nemo.solution import Outcome, Record
from torch_nemo.solvers import Auto
from torch_nemo.solvers.limits import PATIENCE, limits

#: The kernel counts the units of a padded sample in 32 bits.
_MOST_UNITS = 2**31 - 1


def solver_obstacle(equation: Equation, plan: Plan, record: Record) -> str | None:
    """What rules out the kernel whatever the map is."""
    if type(plan.solver) is not Auto:
        return f"it runs only nemo.Auto, and {type(plan.solver).__name__} must take exactly its own steps"
    if record.tracing and not plan.backward:
        return "trace=True records the paper's steps, which only the PyTorch loop takes"
    return activation.obstacle(plan.activation) if equation.slopes is None else None


class NativeSweeps(Backend):
    def obstacle(self, equation: Equation, plan: Plan, record: Record) -> str | None:
        A, c, slopes, x0, _ = equation
        core = _take_apart(A)[0]
        if type(core) is Convolution:
            if math.prod(c.shape[1:]) * math.prod(core.weight.shape[2:]) > _MOST_UNITS:
                return f"a sample of shape {tuple(c.shape[1:])} is too large for it"
        elif type(core) is not Dense:
            return f"it has only the package's own maps, and {type(core).__name__} is Python code"
        return solver_obstacle(equation, plan, record) or library.obstacle(c, core.weight, slopes, x0)

    def pays(self, equation: Equation) -> bool:
        """Measured: a convolution gains only with enough samples to fill the lanes."""
        c = equation.c
        return c.dim() == 2 or len(c) * c.element_size() >= 48 or type(_take_apart(equation.A)[0]) is Dense

    def solve(
        self, equation: Equation, plan: Plan, record: Record, keeps_image: bool, **fused: Any
    ) -> Outcome:
        """``fused`` may add a constraint or its gradient, by the fields of ``Solve`` in ``csrc/kernel.h``."""
        A, c, slopes, x0, eta = equation
        core, transposed, doubled = _take_apart(A)
        weight, shape, dtype, solver = core.weight, c.shape, c.dtype, plan.solver
        layout, prepared = _prepare(
            (weight.shape, shape, transposed, doubled, type(core) is Convolution and core.circular),
            (solver.tol, solver.max_iter, plan.margin, dtype),
            plan.activation if slopes is None else activation.slopes_kind(plan.activation),
        )
        if layout is None or not _fit_with_c(equation, layout["channels"]):
            raise _misfit(equation, weight)
        if len(shape) > 2:
            c, slopes, x0 = (_channels_last(state, doubled) for state in (c, slopes, x0))
        x = torch.empty_like(c, memory_format=torch.contiguous_format)
        image = torch.empty_like(x) if keeps_image else None
        kept = {} if record.weights is None else record.weights.notes_on(weight)
        kept_layout, kept_rows = kept.get("rows", (None, None))
        steps, too_coarse, passed, status, rows, has_gradients, _ = library.kernel.solve(
            library.machine.settings(c),
            prepared,
            weight=weight,
            eta=eta if eta is None else eta.to(c),
            c=c,
            slopes=slopes,
            x0=x0,
            kept_rows=kept_rows if kept_layout is layout else None,
            x=x,
            image=image,
            **fused,
        )
        kept["rows"] = layout, rows
        if too_coarse:
            raise TooCoarse
        if len(shape) > 2:
            x, image = (_channels_first(state, doubled) for state in (x, image))
        report = PackedReport.of(steps, status, dtype, transposed)
        return Outcome(x, image, report, passed, None if passed else report.stalled(), has_gradients)


def _take_apart(A: Any) -> tuple[Any, bool, bool]:
    """The matrix or the convolution inside a map, whether it is transposed, and whether it is doubled."""
    transposed = isinstance(A, Transposed)
    A = A.original if transposed else A
    doubled = isinstance(A, Doubled)
    return A.on_sum if doubled else A, transposed, doubled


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
def _prepare(form: tuple, rule: tuple, phi: Activation | int) -> tuple[dict[str, Any] | None, object]:
    """All that is the same from call to call: the layout, and the kernel's job without its tensors.

    ``rule`` has the arguments of :func:`_rule`, and ``form`` those of :func:`_layout` for the whole batch.
    """
    weight, state, *flags = form
    layout = _layout(weight, state[1:], *flags)
    if layout is None:
        return None, None
    fields = {"activation": activation.encode(phi), "rule": _rule(*rule)}
    return layout, library.kernel.prepare(batch=state[0], **layout, **fields)


def _rule(tol: float | None, max_iter: int, margin: float, dtype: torch.dtype) -> dict[str, float]:
    """The fields of ``Rule`` in ``csrc/kernel.h``."""
    return limits(tol, margin, dtype)._asdict() | {
        "error_factor": SUM_ALLOWANCE / min(margin, 1),
        "term_rounding": ADJOINT_ROUNDINGS * torch.finfo(dtype).eps,
        "patience": PATIENCE,
        "max_iter": min(max_iter, 2**62),
        "every_step": tol == 0,
    }


# The kernel trusts its sizes, and a replaced parameter or an operator's caller can give any.


@lru_cache(maxsize=256)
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
    _, c, slopes, x0, eta = equation
    return (
        (slopes is None or slopes.shape == c.shape)
        and (x0 is None or x0.shape == c.shape)
        and (eta is None or eta.shape == (channels,))
    )


def _misfit(equation: Equation, weight: Tensor) -> ValueError:
    given = equation._asdict() | {"A": weight}
    shapes = ", ".join(
        f"{name} {tuple(tensor.shape)}" for name, tensor in given.items() if tensor is not None
    )
    return ValueError(f"the shapes of this equation do not fit together: {shapes}")
