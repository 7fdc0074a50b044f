"""What a sample is. Stopping, acceleration, status and error bounds all reduce and expand through this."""

import math
from dataclasses import dataclass

from torch import Tensor


class Samples:
    """A division of a state into independent problems.

    A state can also be seen as a matrix, each of whose rows belongs to one sample.
    """

    def largest(self, values: Tensor) -> Tensor:
        """Each sample's largest entry of non-negative ``values``; NaN if it holds one."""
        raise NotImplementedError

    def expand(self, per_sample: Tensor) -> Tensor:
        """One value for each sample, shaped to broadcast over the state."""
        raise NotImplementedError

    def rows(self, state: Tensor) -> Tensor:
        """The state as a matrix."""
        raise NotImplementedError

    def sum_rows(self, per_row: Tensor) -> Tensor:
        """``(rows, *) -> (samples, *)``, by adding up each sample's rows."""
        raise NotImplementedError

    def to_rows(self, per_sample: Tensor) -> Tensor:
        """``(samples, *) -> (rows, *)``, by repeating each sample's value."""
        raise NotImplementedError

    def shape(self, state: Tensor) -> tuple[int, ...]:
        """The shape of a tensor with one value for each sample."""
        raise NotImplementedError

    def size(self, state: Tensor) -> Tensor:
        """Each sample's ℓ∞ norm."""
        return self.largest(state.abs())


@dataclass(frozen=True)
class TrailingSamples(Samples):
    """A sample is the last ``dims`` dimensions, and one row."""

    dims: int = 1

    def largest(self, values: Tensor) -> Tensor:
        return values.amax(tuple(range(-self.dims, 0)))

    def expand(self, per_sample: Tensor) -> Tensor:
        return per_sample[(..., *[None] * self.dims)]

    def rows(self, state: Tensor) -> Tensor:
        return state.reshape(-1, math.prod(state.shape[-self.dims :]))

    def sum_rows(self, per_row: Tensor) -> Tensor:
        return per_row

    def to_rows(self, per_sample: Tensor) -> Tensor:
        return per_sample

    def shape(self, state: Tensor) -> tuple[int, ...]:
        return tuple(state.shape[: -self.dims])
