"""The back end that solves dense and convolutional equations by in-place sweeps, in one call."""

import math
from functools import lru_cache
from typing import Any

import torch
from torch import Tensor

from torch_nemo.backends.base import Backend, Equation, Plan, TooCoarse
from torch_nemo.backends.native import activation, library
from torch_nemo.maps.base import Transposed
from torch_nemo.maps.convolution import Convolution
from torch_nemo.maps.dense import Dense
from torch_nemo.maps.doubled import Doubled
from torch_nemo.operators.error_bounds import ADJOINT_ROUNDINGS, SUM_ALLOWANCE
from torch_nemo.solution import Outcome, Record, Report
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
        core = _core(A)
        if type(core) is not Dense and type(core) is not Convolution:
            return f"it has only the package's own maps, and {type(core).__name__} is Python code"
        if c.dim() > 3 and c[:1].numel() * core.weight[0, 0].numel() > _MOST_UNITS:
            return f"a sample of shape {tuple(c.shape[1:])} is too large for it"
        return solver_obstacle(equation, plan, record) or library.obstacle(c, core.weight, slopes, x0)

    def pays(self, equation: Equation) -> bool:
        """Measured: a convolution gains only with enough samples to fill the lanes."""
        c = equation.c
        return len(c) * c.element_size() >= 48 or isinstance(_core(equation.A), Dense)

    def solve(self, equation: Equation, plan: Plan, record: Record, keeps_image: bool) -> Outcome:
        A, c, slopes, x0, eta = equation
        core, transposed = _core(A), isinstance(A, Transposed)
        doubled = isinstance(A.original if isinstance(A, Transposed) else A, Doubled)
        _check_shapes(equation, core.weight, doubled)
        batch, sides, padding = c.shape[0], c.shape[2 + doubled :], (1,) * (5 - core.weight.dim())
        if c.dim() > 2:
            c, slopes, x0 = (_channels_last(state, doubled) for state in (c, slopes, x0))
        weight, c, slopes, x0, eta = library.readable(
            core.weight, c, slopes, x0, eta if eta is None else eta.to(c)
        )
        x, image = torch.empty_like(c), torch.empty_like(c) if keeps_image else None
        residual, converged = c.new_empty(batch), c.new_empty(batch, dtype=torch.bool)
        relative, bound = torch.empty_like(residual), torch.empty_like(residual) if transposed else None
        steps, too_coarse, stalls, _ = library.kernel.solve(
            library.machine.settings(c),
            weight=weight,
            eta=eta,
            c=c,
            slopes=slopes,
            x0=x0,
            batch=batch,
            channels=weight.shape[0],
            halves=1 + doubled,
            sides=(*padding, *sides),
            taps=(*padding, *weight.shape[2:]),
            transposed=transposed,
            circular=isinstance(core, Convolution) and core.circular,
            activation=activation.encode(plan.activation, linearised=slopes is not None),
            rule=_rule(plan.solver.tol, plan.solver.max_iter, plan.margin, c.dtype),
            x=x,
            image=image,
            residual=residual,
            relative=relative,
            error_bound=bound,
            converged=converged,
        )
        if too_coarse:
            raise TooCoarse
        if c.dim() > 2:
            x, image = (_channels_first(state, doubled) for state in (x, image))
        stalled = None if stalls is None else converged.new_tensor(list(stalls))
        report = Report(steps, converged, residual, "native", relative, bound)
        return Outcome(x, image, report, stalls is None, stalled)


def _core(A: Any) -> Any:
    """The matrix or the convolution inside a map that may be transposed, doubled or both."""
    A = A.original if isinstance(A, Transposed) else A
    return A.on_sum if isinstance(A, Doubled) else A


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


@lru_cache(maxsize=64)
def _rule(tol: float | None, max_iter: int, margin: float, dtype: torch.dtype) -> dict[str, float]:
    """The fields of ``Rule`` in ``csrc/kernel.h``."""
    return limits(tol, margin, dtype)._asdict() | {
        "error_factor": SUM_ALLOWANCE / min(margin, 1),
        "term_rounding": ADJOINT_ROUNDINGS * torch.finfo(dtype).eps,
        "patience": PATIENCE,
        "max_iter": min(max_iter, 2**62),
        "every_step": tol == 0,
    }


def _check_shapes(equation: Equation, weight: Tensor, doubled: bool) -> None:
    """The kernel trusts its sizes, and a replaced parameter or an operator's caller can give any."""
    _, c, slopes, x0, eta = equation
    shape, n = c.shape, weight.shape[0]
    fits = (
        2 <= weight.dim() <= 5
        and weight.shape[1] == n > 0
        and math.prod(weight.shape[2:]) % 2 == 1
        and len(shape) == weight.dim() + doubled
        and shape[1 : 2 + doubled] == ((2, n) if doubled else (n,))
        and 0 not in shape[1:]
        and (slopes is None or slopes.shape == shape)
        and (x0 is None or x0.shape == shape)
        and (eta is None or eta.shape == (n,))
    )
    if not fits:
        given = {"A": weight, "c": c, "slopes": slopes, "x0": x0, "eta": eta}
        shapes = ", ".join(
            f"{name} {tuple(tensor.shape)}" for name, tensor in given.items() if tensor is not None
        )
        raise ValueError(f"the shapes of this equation do not fit together: {shapes}")
