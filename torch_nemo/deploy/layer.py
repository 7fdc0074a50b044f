"""An equilibrium layer with fixed weights, as a loop of plain operations that stops on its tolerance."""

import copy
import math
from contextvars import ContextVar
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torch_nemo.deploy.buffers import WideBuffers
from torch_nemo.errors import check_floating
from torch_nemo.maps import RecurrentMap
from torch_nemo.maps.dense import Dense
from torch_nemo.maps.weighted import WeightMap
from torch_nemo.nn.constrained import ConstrainedLayer
from torch_nemo.precision import autocasting, full_precision, in_float64, working_dtype
from torch_nemo.solvers.limits import ROUNDINGS, limits

#: Where the layers of the running call put each sample's status, since a user's model passes on only ``x``.
STATUSES: ContextVar[list[Tensor]] = ContextVar("torch_nemo_statuses")

_MOST_STEPS = 100_000


class _State(NamedTuple):
    steps: Tensor
    x: Tensor
    #: ``Ax + c``.
    image: Tensor
    #: Which samples are still above their tolerance, shaped to broadcast over ``x``.
    busy: Tensor


class FrozenLayer(WideBuffers):
    """It takes per-unit steps: forward-backward ones, or forward steps where the prox has no closed form."""

    A: Tensor
    B: Tensor
    b: Tensor | None
    step_size: Tensor
    eta: Tensor

    #: Whether the loop runs in float64, because ``gamma`` is too near 1 for float32 to judge a residual.
    #: For a device that has none, it then runs on the CPU.
    _widens = False

    def __init__(self, layer: ConstrainedLayer, tol: float, name: str) -> None:
        super().__init__()
        dtype = working_dtype(layer.B)
        bound = layer.bind()
        if not isinstance(bound, WeightMap):
            raise TypeError(f"cannot freeze {name}: it binds a map of its own, {type(bound).__name__}")
        A = bound.converted(lambda weight: weight.detach().to(dtype, copy=True))
        self._skeleton = A.skeleton()
        self._phi = layer.activation
        self._dims = layer.sample_dims
        if type(layer).inject.__module__.startswith("torch_nemo."):
            self._inject = layer.inject(layer.B).function
        else:
            self._inject = _OverriddenInjection(layer)
        self._splits = self._phi.piecewise_linear and type(self._phi).__module__.startswith("torch_nemo.")
        low, high = (1.0, 1.0) if self._splits else self._phi.slope_range
        d = A.diagonal()
        self._keep("A", A.weight)
        self._keep("B", layer.B)
        self._keep("b", layer.b)
        self._keep("step_size", 1 / (1 - torch.minimum(low * d, high * d)))
        self._keep("eta", layer.eta.view(-1, *[1] * (self._dims - 1)))

        margin = 1 - max(layer.gamma, 0)
        loop_dtype = _loop_dtype(A, tol, margin, name)
        self._widens = loop_dtype != dtype
        self._tol = max(limits(tol, margin, loop_dtype).residual, _rounding(A, loop_dtype))
        # Enough steps for the proved rate to reach the tolerance, with room for the norm's weights.
        progress = self.step_size.min().item() * margin
        self._max_iter = min(math.ceil((10 - math.log(self._tol * progress)) / progress), _MOST_STEPS)

    def forward(self, u: Tensor) -> Tensor:
        check_floating("the input", u)
        dtype = working_dtype(u) if autocasting(u) else u.dtype
        batch = u.reshape(-1, *u.shape[-self._dims :]).to(self.B.dtype)
        with full_precision(batch):
            c = self._inject(batch, self.B, self.b)
            c = in_float64(c) if self._widens else c
            state = self._solve(c)
        # Entry by entry, since a runtime's maximum may overlook NaN.
        sound = (self._excess(state.x, state.image) <= 0) & (c.abs() < math.inf)
        x = state.x.to(dtype)
        if x.dtype != c.dtype:  # it may have overflowed or underflowed
            allowed = ROUNDINGS * torch.finfo(x.dtype).eps * self._size(state.x)
            sound = sound & ((x.to(c.dtype) - state.x).abs() <= allowed)
        STATUSES.get([]).append(sound.flatten(1).all(1).to(u.device))
        return x.to(u.device).reshape(*u.shape[: -self._dims], *c.shape[1:])

    def _solve(self, c: Tensor) -> _State:
        A = self._skeleton.with_tensors([_beside(self.A, c)])

        def unfinished(steps: Tensor, x: Tensor, image: Tensor, busy: Tensor) -> Tensor:
            return (steps < self._max_iter) & busy.any()

        def advance(steps: Tensor, x: Tensor, image: Tensor, busy: Tensor) -> tuple[Tensor, ...]:
            step_size = _beside(self.step_size, x)
            if self._splits:
                moved = self._phi.prox_map(step_size)(x + step_size * (image - x))
            else:
                moved = x + step_size * (self._phi(image) - x)
            x = moved.where(busy, x)
            image = A.apply(x) + c
            return steps + 1, x, image, self._busy(x, image)

        zeros = torch.zeros_like(c)
        state = _State(c.new_zeros((), dtype=torch.int64), zeros, c.clone(), self._busy(zeros, c))
        if torch.compiler.is_compiling():
            return _State(*torch.while_loop(unfinished, advance, tuple(state)))
        while unfinished(*state):
            state = _State(*advance(*state))
        return state

    def _size(self, x: Tensor) -> Tensor:
        return x.abs().amax(tuple(range(-self._dims, 0)), keepdim=True)

    def _busy(self, x: Tensor, image: Tensor) -> Tensor:
        return self._excess(x, image).amax(tuple(range(-self._dims, 0)), keepdim=True) > 0

    def _excess(self, x: Tensor, image: Tensor) -> Tensor:
        """How far each entry of the residual is above its limit, in the plain norm or the weighted one."""
        eta = _beside(self.eta, x)
        size = torch.minimum(self._size(x), eta * self._size(x / eta))
        return (x - self._phi(image)).abs() - self._tol * size


class _OverriddenInjection(nn.Module):
    """Gets ``c`` from a copy of a layer whose class has an ``inject`` of its own."""

    def __init__(self, layer: ConstrainedLayer) -> None:
        super().__init__()
        self.layer = copy.deepcopy(layer)

    def forward(self, u: Tensor, B: Tensor, b: Tensor | None) -> Tensor:
        return self.layer.inject(u.to(self.layer.B.dtype)).value(B.dtype)


def _beside(buffer: Tensor, x: Tensor) -> Tensor:
    """The buffer on the device of ``x``, and then in its dtype. MPS cannot do both in one step."""
    return buffer.to(x.device).to(x.dtype)


def _rounding(A: RecurrentMap, dtype: torch.dtype) -> float:
    """The relative residual that rounding alone can cause."""
    return ROUNDINGS * torch.finfo(dtype).eps * (1 + A.magnitude(A.diagonal()).max().item())


def _loop_dtype(A: WeightMap, tol: float, margin: float, name: str) -> torch.dtype:
    """The narrowest dtype in which a small residual proves a small error. Raises if there is none."""
    own = A.weight.dtype
    if not _rounding(A, own) <= limits(tol, None, own).excusable:
        remedy = "Freeze model.double()" if isinstance(A, Dense) and own != torch.float64 else "Rescale them"
        raise ValueError(
            f"cannot freeze {name}: its weights are not finite, or too large for {own}. {remedy}."
        )
    for dtype in (own, torch.float64):
        if _rounding(A, dtype) <= limits(tol, margin, dtype).excusable:
            return dtype
    raise ValueError(f"cannot freeze {name}: its gamma is too near 1 for {dtype}. Pass a larger tol.")
