"""An equilibrium layer with fixed weights, as a loop of plain operations that stops on its tolerance."""

import math
from contextvars import ContextVar
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torch_nemo.errors import check_floating
from torch_nemo.maps.dense import Dense
from torch_nemo.nn import Equilibrium
from torch_nemo.nn.conv import EquilibriumConvNd
from torch_nemo.precision import working_dtype
from torch_nemo.solvers import stopping

#: Where the layers of the running call put each sample's status, since a user's model passes on only ``x``.
STATUSES: ContextVar[list[Tensor]] = ContextVar("torch_nemo_statuses")

_MOST_STEPS = 100_000


class _State(NamedTuple):
    steps: Tensor
    x: Tensor
    #: ``Ax + c``.
    image: Tensor


class FrozenLayer(nn.Module):
    """It takes per-unit steps: forward-backward ones, or forward steps where the prox has no closed form."""

    A: Tensor
    B: Tensor
    b: Tensor | None
    step_size: Tensor
    eta: Tensor

    def __init__(self, layer: Equilibrium | EquilibriumConvNd, tol: float, name: str) -> None:
        super().__init__()
        dtype, bound = working_dtype(layer.B), layer.bind()
        A = bound.converted(lambda weight: weight.detach().to(dtype, copy=True))
        self._skeleton, self._inject = A.skeleton(), layer.inject(layer.B).function
        self._phi, self._dims = layer.activation, layer.sample_dims
        self._splits = self._phi.piecewise_linear and type(self._phi).__module__.startswith("torch_nemo.")
        low, high = (1.0, 1.0) if self._splits else self._phi.slope_range
        d = A.diagonal()
        self.register_buffer("A", A.weight)
        self.register_buffer("B", layer.B.detach().to(dtype, copy=True))
        self.register_buffer("b", None if layer.b is None else layer.b.detach().to(dtype, copy=True))
        self.register_buffer("step_size", 1 / (1 - torch.minimum(low * d, high * d)))
        self.register_buffer("eta", layer.eta.detach().to(dtype, copy=True).view(-1, *[1] * (self._dims - 1)))

        rounding = stopping.ROUNDINGS * torch.finfo(dtype).eps * (1 + A.magnitude(d).max().item())
        if not rounding <= max(tol, stopping.EXCUSABLE):
            remedy = (
                "Freeze model.double()" if isinstance(A, Dense) and dtype != torch.float64 else "Rescale them"
            )
            raise ValueError(
                f"cannot freeze {name}: its weights are not finite, or too large for {dtype}. {remedy}."
            )
        self._tol = max(min(tol, (1 - layer.gamma) / 100), rounding)
        # Enough steps for the proved rate to reach the tolerance, with room for the norm's weights.
        progress = self.step_size.min().item() * (1 - max(layer.gamma, 0))
        self._max_iter = min(math.ceil((10 - math.log(self._tol * progress)) / progress), _MOST_STEPS)

    def forward(self, u: Tensor) -> Tensor:
        check_floating("the input", u)
        batch = u.reshape(-1, *u.shape[-self._dims :]).to(self.B.dtype)
        c, A = self._inject(batch, self.B, self.b), self._skeleton.with_tensors([self.A])

        def unfinished(steps: Tensor, x: Tensor, image: Tensor) -> Tensor:
            return (steps < self._max_iter) & (self._excess(x, image) > 0).any()

        def advance(steps: Tensor, x: Tensor, image: Tensor) -> tuple[Tensor, ...]:
            if self._splits:
                x = self._phi.prox_map(self.step_size)(x + self.step_size * (image - x))
            else:
                x = x + self.step_size * (self._phi(image) - x)
            return steps + 1, x, A.apply(x) + c

        state = _State(c.new_zeros((), dtype=torch.int64), torch.zeros_like(c), c.clone())
        if torch.compiler.is_compiling():
            state = _State(*torch.while_loop(unfinished, advance, tuple(state)))
        else:
            while unfinished(*state):
                state = _State(*advance(*state))
        # Entry by entry, since a runtime's maximum may overlook NaN.
        sound = (self._excess(state.x, state.image) <= 0) & (c.abs() <= torch.finfo(c.dtype).max)
        x = state.x.to(u.dtype)
        if x.dtype != c.dtype:  # it may have overflowed or underflowed
            allowed = stopping.ROUNDINGS * torch.finfo(x.dtype).eps * self._size(state.x)
            sound = sound & ((x.to(c.dtype) - state.x).abs() <= allowed)
        STATUSES.get([]).append(sound.flatten(1).all(1))
        return x.reshape(*u.shape[: -self._dims], *c.shape[1:])

    def _size(self, x: Tensor) -> Tensor:
        return x.abs().amax(tuple(range(-self._dims, 0)), keepdim=True)

    def _excess(self, x: Tensor, image: Tensor) -> Tensor:
        """How far each entry of the residual is above its limit, in the plain norm or the weighted one."""
        size = torch.minimum(self._size(x), self.eta * self._size(x / self.eta))
        return (x - self._phi(image)).abs() - self._tol * size
