"""The difference between two runs of a stack with even steps, as one linear system.

An activation counts as its middle slope, plus a remainder of which only a bound is known. Paths that cancel
then do so in the bound too. ``docs/theory.md`` has the proof.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from torch_nemo.certify.balls import Ball, product_radius, rounding
from torch_nemo.modes import transformed

#: A response is followed until its tail is this share of it, or until one of the limits below is reached.
_TAIL_SHARE = 1e-4
_MOST_STEPS = 2**18
#: The most values in one signal's responses, and the most multiplications in doubling their length.
_MOST_VALUES = 2**24
_MOST_PRODUCTS = 2**31


class LinearSystem:
    """It grows as a stack is walked. Its variables are the states before a step, and that step's sources.

    A source is an input's noise or a remainder. A variable's peak bounds its size at every step.
    """

    def __init__(self, dt: float, like: Tensor) -> None:
        self.dt = dt
        self.peaks = like.new_zeros(0)
        #: The states' places among the variables, and their values after a step in terms of all variables.
        self._states = like.new_zeros(0, dtype=torch.long)
        self._step = Ball.exact(like.new_zeros(0, 0))

    def add_variables(self, peaks: Tensor) -> Ball:
        """The weights of new variables. They are sources, unless :meth:`set_step` makes them states."""
        first = len(self.peaks)
        self.peaks = torch.cat([self.peaks, peaks.flatten()])
        own = torch.diag(peaks.new_ones(peaks.numel()))
        return Ball.exact(torch.nn.functional.pad(own, (first, 0)))

    def source(self, peak: Tensor) -> "Signal":
        """A signal of which nothing is known but its ``peak``."""
        return Signal(self, self.add_variables(peak), peak)

    def set_step(self, first: int, after: Ball) -> None:
        """Make states of the variables from ``first`` on. Each has a row in ``after``, its next value."""
        places = torch.arange(first, first + len(after.centre), device=self._states.device)
        self._states = torch.cat([self._states, places])
        self._step = self._step.above(after.widened(len(self.peaks)))

    def gains(self, weights: Ball) -> Tensor:
        """A matrix whose product with the variables' peaks bounds each entry of a signal, at every step."""
        count = len(self.peaks)
        arguments = weights.widened(count), self._step.widened(count), self._states, self.peaks.detach()
        # The graph of all responses may not fit, but torch.func allows no checkpoints.
        if torch.is_grad_enabled() and not transformed():
            return checkpoint(_gains, *arguments, use_reentrant=False)
        return _gains(*arguments)


def _gains(weights: Ball, step: Ball, states: Tensor, peaks: Tensor) -> Tensor:
    """The absolute responses to each source over some steps, and the weights of the variables before those.

    The number of steps is doubled until the second part, the tail, hardly counts.
    """
    is_source = torch.ones_like(peaks).index_fill(0, states, 0)
    # For the steps so far: each one's weights on the states, and the sums of all sizes and of all radii.
    responses = weights.centre[None, :, states]
    size = weights.centre.abs()
    radius = weights.radius
    power = step
    while True:
        head = (size + radius) * is_source
        tail = weights.columns(states) @ power
        is_short = (tail.centre.abs() @ peaks > _TAIL_SHARE * (head @ peaks)).any()
        if not is_short or not _can_double(responses, len(peaks)):
            return (head + tail.size) * (1 + rounding(len(responses) + len(peaks)))
        later = responses @ power.centre
        added = product_radius(size[:, states], radius[:, states], power)
        radius = radius + added * (1 + rounding(len(responses)))
        size = size + later.abs().sum(0)
        responses = torch.cat([responses, later[..., states]])
        power = power.columns(states) @ power


def _can_double(responses: Tensor, variables: int) -> bool:
    steps, rows, states = responses.shape
    values = steps * rows * variables
    products = (values + 3 * states * variables) * states
    return steps < _MOST_STEPS and 2 * values <= _MOST_VALUES and products <= _MOST_PRODUCTS


@dataclass(frozen=True)
class Signal:
    """The difference between the two runs at one place in the stack."""

    system: LinearSystem
    #: ``(entries, variables)``. Variables that were added later have no columns.
    weights: Ball
    #: ``(1, *shape)``: a bound on each entry, at every step.
    peak: Tensor

    def __add__(self, other: "Signal") -> "Signal":
        return Signal(self.system, self.weights + other.weights, (self.peak + other.peak) * (1 + rounding(0)))

    def times(self, matrix: Ball, shape: torch.Size) -> "Signal":
        """The signal after a linear map, whose output has this ``shape``."""
        peak = matrix.size @ self.peak.flatten() * (1 + rounding(self.peak.numel()))
        return Signal(self.system, matrix @ self.weights, peak.reshape(shape))

    def tightened(self) -> "Signal":
        """With the peak that the whole system gives, wherever that is lower."""
        found = self.system.gains(self.weights) @ self.system.peaks
        return replace(self, peak=self.peak.fmin(found.reshape(self.peak.shape)))

    def activated(self, low: float, high: float) -> "Signal":
        """The signal after an entrywise function with slopes from ``low`` to ``high``."""
        middle = (low + high) / 2
        linear = Ball.exact(torch.diag(self.peak.new_full((self.peak.numel(),), middle))) @ self.weights
        if low == high:
            return Signal(self.system, linear, self.peak * abs(high) * (1 + rounding(0)))
        peak = self.tightened().peak
        remainder = self.system.add_variables(peak * half_range(low, high))
        return Signal(self.system, linear + remainder, peak * max(high, -low) * (1 + rounding(0)))


def half_range(low: float, high: float) -> float:
    """How far a slope can be from the middle one, as that is rounded."""
    return (high - low) / 2 + rounding(0) * max(high, -low)
