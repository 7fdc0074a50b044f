"""The numbers of the stopping rule and of acceleration, for every back end and the frozen model alike.

The relative error of a solution is at most its relative residual over the problem's ``margin``, which is
``1 − γ`` for a layer. So the nearer γ is to 1, the smaller the residual must be. ``docs/solvers.md`` states
the promise that these numbers keep.
"""

import math
from functools import lru_cache
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_nemo.samples import clamp

#: The relative error that a converged solve stays within, unless ``tol`` is larger still.
PROMISED_ERROR = 0.01
#: The share of that error which the measured residual may cause. The rest covers the measurement's rounding.
_MEASURED_SHARE = 0.8
#: The default ``tol`` in float32. A larger one is loose: the caller gives up accuracy to save steps.
_USUAL_TOL = 1e-4
#: Down to this margin, every ``tol`` limits the error.
_NARROWEST_PROMISED_MARGIN = 1e-4
#: The largest relative residual that rounding can excuse, however wide the margin is.
_MOST_EXCUSABLE = 2e-4
#: How many roundings of its largest terms a residual is allowed.
ROUNDINGS = 4
#: A sample has stalled when its best residual is this many steps old, and a fifth of all its steps.
PATIENCE = 8


class Acceleration(NamedTuple):
    """The numbers of safeguarded acceleration. ``safeguard.py`` and ``anderson.py`` explain them."""

    #: The envelope is at most this many times any kept step, and shrinks by the decay with each bold move.
    slack: float = 10.0
    decay: float = 0.99
    #: A mix is taken if it lies this many cycles ahead and promises to remove this share of the squared step.
    least_leap: float = 1.0
    least_gain: float = 0.2
    #: A mix that promises to remove this share is taken wherever it lies.
    decisive_gain: float = 0.9
    #: ``Auto`` drops acceleration after this many cycles in a row in which it had nothing to offer.
    most_idle_cycles: int = 8


ACCELERATION = Acceleration()


class TooCoarse(Exception):
    """The rounding of a float32 product is above the tolerance, so a residual could mean anything."""


class Limits(NamedTuple):
    """What one solve must meet. Residuals are relative to the size of their sample.

    Where the samples' margins differ, the limits that depend on them have an entry for each sample.
    """

    #: The residual at which a sample has converged.
    residual: Any
    #: The residual at which a sample passes if rounding has stopped its progress.
    excusable: Any
    #: The rounding of a residual whose terms add up to 1.
    rounding: float
    #: Sizes below this count as this, since smaller numbers lose digits.
    least_size: float
    #: The largest row sum of ``|A|`` whose rounding is excusable. Above it, the solve needs a wider dtype.
    largest_magnitude: Any


def tolerance(tol: float | None, dtype: torch.dtype) -> float:
    """A solver's ``tol`` as a number that ``dtype`` can tell from zero."""
    if tol is None:
        return 1e-10 if dtype == torch.float64 else _USUAL_TOL
    return max(tol, torch.finfo(dtype).eps / 8)


def limits(tol: float | None, margin: Tensor | float | None, dtype: torch.dtype) -> Limits:
    """The limits for a solver's ``tol``. The ``margin`` is None where no rate is proved."""
    return (_limits if isinstance(margin, Tensor) else _remembered_limits)(tol, margin, dtype)


def _limits(tol: float | None, margin: Tensor | float | None, dtype: torch.dtype) -> Limits:
    info = torch.finfo(dtype)
    asked = tolerance(tol, dtype)
    counted = math.inf if margin is None else _counted_margin(margin, asked)
    safe = _MEASURED_SHARE * max(asked, PROMISED_ERROR) * counted
    excusable = clamp(safe, 0, max(asked, _MOST_EXCUSABLE))
    rounding = ROUNDINGS * info.eps
    return Limits(
        residual=clamp(safe, tolerance(0, dtype), asked),
        excusable=excusable,
        rounding=rounding,
        least_size=info.tiny / info.eps,
        largest_magnitude=math.inf if dtype == torch.float64 else excusable / rounding - 1,
    )


_remembered_limits = lru_cache(maxsize=256)(_limits)


def _counted_margin(margin: Any, tol: float) -> Any:
    """The margin by which the residual is limited. It changes continuously with both arguments.

    Below the narrowest promised margin, a small error can take tens of thousands of steps. So under a loose
    ``tol`` the promise fades there, until only the residual is limited.
    """
    looseness = clamp((tol - _USUAL_TOL) / PROMISED_ERROR, 0, 1)
    shortfall = _NARROWEST_PROMISED_MARGIN / clamp(margin, 1e-9, _NARROWEST_PROMISED_MARGIN)
    return clamp(margin * (1 + looseness * (shortfall**4 - 1)), 0, 1)
