"""When a cell that is evaluated in a coarse precision has come as near to its solution as that can tell.

How much noise the rounding leaves in a residual depends on the cell. So a sample is first allowed one
``eps``, and twice as much after each check that finds it no better than before.
"""

import torch
from torch import Tensor

from torch_nemo.precision import MixedPrecision
from torch_nemo.samples import Samples

#: The allowance grows to this many ``eps``, but to no more than this share of a sample's size.
_MOST_ROUNDINGS, _MOST_NOISE = 8, 2**-5
#: In float16 products, a sample below this share of the largest one loses digits to underflow.
_LEAST_HALF_SHARE = 2**-14


class CoarseLimit:
    """Each sample's limit on its relative residual. Without ``patient``, the first check allows the most."""

    def __init__(
        self, mixed: MixedPrecision, samples: Samples, start: Tensor, first_step: Tensor, patient: bool
    ) -> None:
        self._eps = eps = mixed.eps
        self._underflows = mixed.linear and mixed.autocast == torch.float16
        self._most = min(_MOST_ROUNDINGS * eps, _MOST_NOISE)
        self._start_size = samples.size(start)
        self._first_step = samples.largest(first_step)
        self._best_total = first_step.sum(-1)
        self._allowed = torch.full_like(self._best_total, eps if patient else self._most)

    def excess(self, relative: Tensor, largest: Tensor, total: Tensor, size: Tensor) -> Tensor:
        """Note a check. Returns the ``relative`` residual over its limit."""
        # A state that drifts soon dwarfs its steps. It gains nothing by that, unless they have shrunk too.
        has_moved = size > 2 * self._start_size
        drifts = has_moved & (2 * largest + self._eps * size > self._first_step)
        relative = relative.masked_fill(drifts, torch.inf)
        if self._underflows and size.numel():
            relative = relative.minimum(largest / (_LEAST_HALF_SHARE * size.nan_to_num(0, 0).amax()))
        is_idle = (total >= self._best_total) & (relative <= self._most)
        self._best_total = self._best_total.fmin(total)
        self._allowed = (2 * self._allowed).clamp_max(self._most).where(is_idle, self._allowed)
        return relative / self._allowed
