"""What keeps an accelerated method convergent. ``docs/theory.md`` has the proof.

A bold move is kept if the plain step from where it lands is shorter than an envelope. The envelope is at
most ``slack`` times any kept point's step, and shrinks by ``decay`` with each bold move that is kept. So
either the kept steps go to zero geometrically, or from some point on only the plain iteration moves.
"""

import torch
from torch import Tensor

from torch_nemo.solvers.limits import ACCELERATION


class Envelope:
    """One for each sample. A point is ``trusted`` if a plain step led to it."""

    def __init__(self, first_length: Tensor, trusted: bool) -> None:
        self._limit = first_length * ACCELERATION.slack
        self.trusted = torch.full_like(first_length, trusted, dtype=torch.bool)

    def admits(self, length: Tensor) -> Tensor:
        """Which samples keep their new point, from the ``length`` of its step.

        The others step plainly next.
        """
        kept = (length <= self._limit) | self.trusted
        shrunk = torch.minimum(
            self._limit.where(self.trusted, self._limit * ACCELERATION.decay), length * ACCELERATION.slack
        )
        self._limit = shrunk.where(kept, self._limit)
        self.trusted = ~kept
        return kept
