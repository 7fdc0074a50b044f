"""Write an activation's prox on an interval as a line, plus an offset that lies in a known range."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_nemo import activations
from torch_nemo.activations.base import Activation, Map, Step


def _both_signs(v: Tensor) -> list[Tensor]:
    return [v, -v]


# For each activation, its kinks and every v where φ′(v) is a given slope. Further points do no harm.
_TURNING_POINTS: dict[type, Callable[[Any, Tensor], list[Tensor]]] = {
    activations.Identity: lambda phi, slope: [],
    activations.ReLU: lambda phi, slope: [slope.new_zeros(())],
    activations.LeakyReLU: lambda phi, slope: [slope.new_zeros(())],
    activations.Hardtanh: lambda phi, slope: [slope.new_full((), v) for v in (phi.min_val, phi.max_val)],
    activations.Tanh: lambda phi, slope: _both_signs(slope.rsqrt().acosh()),
    activations.Sigmoid: lambda phi, slope: _both_signs(2 * (4 * slope).rsqrt().acosh()),
    activations.Softplus: lambda phi, slope: [slope.logit() / phi.beta],
    activations.ELU: lambda phi, slope: [slope.new_zeros(()), (slope / phi.alpha).log()],
}


class Line(NamedTuple):
    """``x = slope · z + e`` with ``low ≤ e ≤ high``, and a slope in ``[0, 1]``."""

    slope: Tensor
    low: Tensor
    high: Tensor

    def where(self, condition: Tensor, other: "Line") -> "Line":
        return Line(*(mine.where(condition, theirs) for mine, theirs in zip(self, other, strict=True)))


def activation_slope(slope: Tensor, alpha: Step) -> Tensor:
    """The slope of ``φ`` at which its prox has ``slope``."""
    return slope * alpha / (1 - slope * (1 - alpha))


def _turning_points(phi: Activation, slope: Tensor) -> Iterator[Tensor]:
    """The table's points, with 0 for one that does not exist. They move with ``slope`` where they can."""
    points = _TURNING_POINTS[type(phi)]
    for index, point in enumerate(points(phi, slope.detach())):
        fixed = point.nan_to_num(0, 0, 0)
        if phi.piecewise_linear or not slope.requires_grad:
            yield fixed
        else:
            # At the ends of the range of slopes, a formula's derivative is infinite.
            moves = (fixed != 0) & (slope > torch.finfo(slope.dtype).eps)
            yield points(phi, slope.where(moves, slope.detach()))[index].where(moves, fixed)


def relax(phi: Activation, alpha: Step, prox: Map, low: Tensor, high: Tensor) -> tuple[Line, Line]:
    """Two lines for ``x = prox(z)`` on ``[low, high]``: the tighter from below, and the tighter from above.

    Each is valid on both sides. They are picked from the chord and the tangent at the middle.
    """
    ends, middle, width = (prox(low), prox(high)), (low + high) / 2, high - low

    def line(rise: Tensor, run: Tensor) -> Line:
        slope = (rise / run.clamp_min(torch.finfo(run.dtype).eps)).clamp(0, 1)
        first, last = ends[0] - slope * low, ends[1] - slope * high
        least, most = torch.minimum(first, last), torch.maximum(first, last)
        if type(phi) not in _TURNING_POINTS:  # all that is known is that e has slopes in [−slope, 1 − slope]
            bulge = width * slope * (1 - slope)
            return Line(slope, least - bulge, most + bulge)
        for v in _turning_points(phi, activation_slope(slope, alpha)):
            x = phi(v)
            z = alpha * v + (1 - alpha) * x
            offset = (x - slope * z).where((low < z) & (z < high), first)
            least, most = torch.minimum(least, offset), torch.maximum(most, offset)
        return Line(slope, least, most)

    chord = line(ends[1] - ends[0], width)
    tangent = line(prox(middle + width / 64) - prox(middle - width / 64), width / 32)
    gain = (tangent.slope - chord.slope) * middle
    below = tangent.where(gain + tangent.low > chord.low, chord)
    return below, tangent.where(gain + tangent.high < chord.high, chord)
