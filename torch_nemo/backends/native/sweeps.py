"""The back end that solves dense and convolutional equations by in-place sweeps, in one call."""

from functools import lru_cache
from typing import NamedTuple

import torch
from torch import Tensor

from torch_nemo.backends.base import Backend, Task, TooCoarse
from torch_nemo.backends.native import activation, library
from torch_nemo.backends.native.library import address, readable
from torch_nemo.maps.base import RecurrentMap, Transposed
from torch_nemo.maps.convolution import Convolution
from torch_nemo.maps.dense import Dense
from torch_nemo.maps.doubled import Doubled
from torch_nemo.operators.error_bounds import ADJOINT_ROUNDINGS, SUM_ALLOWANCE
from torch_nemo.solution import Outcome, Report
from torch_nemo.solvers import Auto
from torch_nemo.solvers.limits import PATIENCE, limits

#: The kernel counts the units of a padded sample in 32 bits.
_MOST_UNITS = 2**31 - 1


class _Form(NamedTuple):
    """A map, taken apart into what the kernel knows."""

    core: RecurrentMap
    transposed: bool
    doubled: bool

    @classmethod
    def of(cls, A: RecurrentMap) -> "_Form":
        original = A.original if isinstance(A, Transposed) else A
        core = original.on_sum if isinstance(original, Doubled) else original
        return cls(core, original is not A, core is not original)

    def stored(self, state: Tensor) -> Tensor:
        """A state as ``[half][sample][site][channel]``."""
        if self.doubled:
            state = state.transpose(0, 1)
        return readable(state if state.dim() == 2 else state.movedim(1 + self.doubled, -1))

    def restored(self, state: Tensor) -> Tensor:
        """The reverse, as a view."""
        if state.dim() > 2:
            state = state.movedim(-1, 1 + self.doubled)
        return state.transpose(0, 1) if self.doubled else state


@lru_cache(maxsize=64)
def _rule(tol: float | None, max_iter: int, margin: float, dtype: torch.dtype) -> tuple[float, ...]:
    """The fields of ``Rule`` in ``csrc/kernel.h``."""
    error_factor, term_rounding = SUM_ALLOWANCE / min(margin, 1), ADJOINT_ROUNDINGS * torch.finfo(dtype).eps
    every_step = tol == 0
    return (
        *limits(tol, margin, dtype),
        error_factor,
        term_rounding,
        PATIENCE,
        min(max_iter, 2**62),
        every_step,
    )


def task_obstacle(task: Task) -> str | None:
    """What rules out the kernel whatever the map is."""
    if type(task.solver) is not Auto:
        return f"it runs only nemo.Auto, and {type(task.solver).__name__} must take exactly its own steps"
    if task.tracing:
        return "trace=True records the paper's steps, which only the PyTorch loop takes"
    return activation.obstacle(task.activation) if task.equation.slopes is None else None


class NativeSweeps(Backend):
    name = "native"

    def obstacle(self, task: Task) -> str | None:
        A, c, slopes, x0, _ = task.equation
        core = _Form.of(A).core
        if type(core) is not Dense and type(core) is not Convolution:
            return f"it has only the package's own maps, and {type(core).__name__} is Python code"
        if c.dim() > 3 and c[:1].numel() * core.weight[0, 0].numel() > _MOST_UNITS:
            return f"a sample of shape {tuple(c.shape[1:])} is too large for it"
        return task_obstacle(task) or library.obstacle(c, core.weight, slopes, x0)

    def pays(self, task: Task) -> bool:
        """Measured: a convolution gains only with enough samples to fill the lanes."""
        c = task.equation.c
        return isinstance(_Form.of(task.equation.A).core, Dense) or len(c) * c.element_size() >= 48

    def solve(self, task: Task) -> Outcome:
        form, (_, c, slopes, x0, eta) = _Form.of(task.equation.A), task.equation
        assert isinstance(form.core, Dense | Convolution)
        weight, batch = readable(form.core.weight), c.shape[0]
        _check_shapes(form, weight, c, slopes, x0, eta)
        sides, padding = c.shape[2 + form.doubled :], (1,) * (5 - weight.dim())
        c = form.stored(c)
        slopes, x0 = None if slopes is None else form.stored(slopes), None if x0 is None else form.stored(x0)
        eta = None if eta is None else readable(eta.to(c))
        x, image = torch.empty_like(c), torch.empty_like(c) if task.keeps_image else None
        residual, converged = c.new_empty(batch), c.new_empty(batch, dtype=torch.bool)
        relative, bound = torch.empty_like(residual), torch.empty_like(residual) if form.transposed else None
        steps, too_coarse, stalls, _ = library.kernel.solve(
            library.machine.settings(c),
            weight=address(weight),
            eta=address(eta),
            c=address(c),
            slopes=address(slopes),
            x0=address(x0),
            batch=batch,
            channels=weight.shape[0],
            halves=1 + form.doubled,
            sides=(*padding, *sides),
            taps=(*padding, *weight.shape[2:]),
            transposed=form.transposed,
            circular=isinstance(form.core, Convolution) and form.core.circular,
            activation=activation.encode(task.activation, linearised=slopes is not None),
            rule=_rule(task.solver.tol, task.solver.max_iter, task.margin, c.dtype),
            x=address(x),
            image=address(image),
            residual=address(residual),
            relative=address(relative),
            error_bound=address(bound),
            converged=address(converged),
        )
        if too_coarse:
            raise TooCoarse
        stalled = None if stalls is None else converged.new_tensor(list(stalls))
        report = Report(steps, converged, residual, self.name, relative, bound)
        return Outcome(
            form.restored(x), None if image is None else form.restored(image), report, stalls is None, stalled
        )


def _check_shapes(
    form: _Form, weight: Tensor, c: Tensor, slopes: Tensor | None, x0: Tensor | None, eta: Tensor | None
) -> None:
    """The kernel trusts its sizes, and a replaced parameter or an operator's caller can give any."""
    shape, n = c.shape, weight.shape[0]
    fits = (
        2 <= weight.dim() <= 5
        and weight.shape[1] == n > 0
        and all(taps % 2 for taps in weight.shape[2:])
        and len(shape) == weight.dim() + form.doubled
        and shape[1 : 2 + form.doubled] == ((2, n) if form.doubled else (n,))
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
