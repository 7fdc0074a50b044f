"""How boxes, linear bounds and Lipschitz bounds pass through the ordinary modules.

A linear bound is a batch of functions ``g``, of shape ``(functions, batch, *)``, that are bounded below.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torch_nemo.activations.base import Activation, Map
from torch_nemo.certify.balls import Ball, rounding
from torch_nemo.certify.linear_system import Signal
from torch_nemo.certify.relaxation import relax
from torch_nemo.modes import transformed

#: Turns ``g`` on a stage's output into ``(g′, offset)``, with ``g · output ≥ g′ · input + offset``.
Pullback = Callable[[Tensor], tuple[Tensor, Tensor]]


class Box(NamedTuple):
    lower: Tensor
    upper: Tensor


def dot(g: Tensor, x: Tensor) -> Tensor:
    return (g * x).flatten(2).sum(2)


def least(g: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
    """The minimum of ``g · x`` over a box."""
    return dot(g, torch.where(g > 0, lower, upper))


def _unit_vectors(shape: torch.Size, like: Tensor) -> Tensor:
    return torch.diag(like.new_ones(shape.numel())).view(-1, *shape)


class Stage:
    def enclose(self, box: Box) -> tuple[Box, Pullback | None]:
        """A box around the outputs, and the way back for linear bounds, if there is one."""
        raise TypeError("cannot certify a recurrent model on boxes; it has noise_bound and lipschitz_bound")

    def spread(self, change: Tensor) -> Tensor:
        """An entrywise bound on the change of the output, given one on the change of the input."""
        raise NotImplementedError

    def published_spread(self, change: Tensor) -> Tensor:
        """The same from the stage's norm alone, for a ``change`` that is equal in all entries."""
        return self.spread(change)

    def follow(self, signal: Signal) -> Signal:
        """The change of the output as a part of a linear system. By default, only its size is known."""
        peak = self.spread(signal.tightened().peak)
        return signal.system.source(peak * (1 + rounding(signal.peak.numel())))


class AffineStage(Stage):
    """``apply`` is an affine map, and ``absolute`` its linear part with absolute values for entries.

    Autograd supplies the transpose, so ``apply`` must be a plain function: no module, and no hook.
    """

    def __init__(self, apply: Map, absolute: Map) -> None:
        self._apply, self._absolute = apply, absolute

    def after(self, check: Map) -> "AffineStage":
        """The same stage, with each input passed through ``check``, which returns it or raises."""
        return AffineStage(lambda x: self._apply(check(x)), lambda change: self._absolute(check(change)))

    def spread(self, change: Tensor) -> Tensor:
        return self._absolute(change)

    def follow(self, signal: Signal) -> Signal:
        inputs = signal.peak.shape[1:]
        sizes = self._absolute(_unit_vectors(inputs, signal.peak))
        outputs = sizes.shape[1:]
        matrix = self._transpose(_unit_vectors(outputs, signal.peak), inputs).flatten(1)
        radius = rounding(inputs.numel()) * sizes.flatten(1).T
        return signal.times(Ball(matrix, radius), torch.Size([1, *outputs]))

    def _transpose(self, g: Tensor, input_shape: torch.Size) -> Tensor:
        zero, tracking = g.new_zeros(len(g), *input_shape), torch.is_grad_enabled()
        if transformed():
            return torch.func.vjp(self._apply, zero)[1](g)[0]
        # The plain hooks keep the transpose apart from checkpointing, and from the caller's own hooks.
        with torch.enable_grad(), torch.autograd.graph.saved_tensors_hooks(lambda t: t, lambda t: t):
            image = self._apply(zero.requires_grad_())
        return torch.autograd.grad(image, zero, g, create_graph=tracking)[0]

    def enclose(self, box: Box) -> tuple[Box, Pullback]:
        centre = self._apply((box.upper + box.lower) / 2)
        radius = self._absolute((box.upper - box.lower) / 2)

        def pull_back(g: Tensor) -> tuple[Tensor, Tensor]:
            pulled = self._transpose(g.flatten(0, 1), box.lower.shape[1:])
            return pulled.unflatten(0, g.shape[:2]), dot(g, self._apply(torch.zeros_like(box.lower[:1])))

        return Box(centre - radius, centre + radius), pull_back


class Sloped(Stage):
    """An activation that is not monotone, of which only the least and the greatest slope are known."""

    def __init__(self, name: str, slopes: tuple[float, float]) -> None:
        self._name = name
        self._slopes = slopes

    def enclose(self, box: Box) -> tuple[Box, Pullback | None]:
        raise TypeError(f"cannot certify {self._name} on boxes, since it is not monotone")

    def spread(self, change: Tensor) -> Tensor:
        return max(map(abs, self._slopes)) * change

    def follow(self, signal: Signal) -> Signal:
        return signal.activated(*self._slopes)


class Monotone(Stage):
    """A map that never falls as an input rises. Linear bounds stop at it, and use its box."""

    def __init__(self, apply: Map, spread: Map) -> None:
        self._apply, self._spread = apply, spread

    def spread(self, change: Tensor) -> Tensor:
        return self._spread(change)

    def enclose(self, box: Box) -> tuple[Box, Pullback | None]:
        return Box(*map(self._apply, box)), None


class Entrywise(Monotone):
    """An activation with slopes in ``[0, 1]``."""

    def __init__(self, apply: Map, activation: Activation) -> None:
        super().__init__(apply, lambda change: activation.slope_range[1] * change)
        self._activation = activation

    def follow(self, signal: Signal) -> Signal:
        return signal.activated(*self._activation.slope_range)

    def enclose(self, box: Box) -> tuple[Box, Pullback]:
        def pull_back(g: Tensor) -> tuple[Tensor, Tensor]:
            below, above = relax(self._activation, 1.0, self._apply, *box)
            line = below.where(g > 0, above)
            return g * line.slope, least(g, line.low, line.high)

        return super().enclose(box)[0], pull_back
