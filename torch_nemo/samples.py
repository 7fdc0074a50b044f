"""What a sample is. Stopping, acceleration, status and error bounds all reduce and expand through this."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torch_nemo.precision import widest_dtype


def clamp(value: Any, least: float, most: float) -> Any:
    """``Tensor.clamp``, for what may also be one number for all samples."""
    return value.clamp(least, most) if isinstance(value, Tensor) else min(max(value, least), most)


class Samples:
    """A division of a state into independent problems. Here, a sample is the last ``dims`` dimensions.

    A state can also be seen as a matrix, each of whose rows belongs to one sample. Here, a sample is one row.
    """

    def __init__(self, dims: int = 1) -> None:
        self.dims = dims

    def largest(self, values: Tensor) -> Tensor:
        """Each sample's largest entry of non-negative ``values``; NaN if it holds one."""
        return values.amax(tuple(range(-self.dims, 0)))

    def total(self, values: Tensor) -> Tensor:
        """The sum of each sample's entries."""
        return values.sum(tuple(range(-self.dims, 0)))

    def expand(self, per_sample: Tensor) -> Tensor:
        """One value for each sample, shaped to broadcast over the state."""
        return per_sample[(..., *[None] * self.dims)]

    def spread(self, value: Any) -> Any:
        """:meth:`expand`, for what may also be one number for all samples."""
        return self.expand(value) if isinstance(value, Tensor) else value

    def rows(self, state: Tensor) -> Tensor:
        """The state as a matrix."""
        return state.reshape(-1, math.prod(state.shape[-self.dims :]))

    def sum_rows(self, per_row: Tensor) -> Tensor:
        """``(rows, *) -> (samples, *)``, by adding up each sample's rows."""
        return per_row

    def to_rows(self, per_sample: Tensor) -> Tensor:
        """``(samples, *) -> (rows, *)``, by repeating each sample's value."""
        return per_sample

    def from_rows(self, per_row: Tensor, empty: bool | float) -> Tensor:
        """The reverse of :meth:`to_rows`. A sample with no rows gets ``empty``."""
        return per_row

    def row_count(self, state: Tensor) -> int:
        """The rows of a batch with one leading dimension."""
        return state.shape[0]

    def size(self, state: Tensor) -> Tensor:
        """Each sample's ℓ∞ norm."""
        return self.largest(state.abs())

    def lengths(self, rows: Tensor) -> Tensor:
        """``(samples, 1)``: each sample's ℓ2 norm."""
        return torch.linalg.vector_norm(rows, dim=1, keepdim=True)

    def scales(self, state: Tensor) -> Tensor:
        """Positive divisors that bring the rows of ``state`` to a size of about 1."""
        return self.to_rows(self.size(state).reshape(-1, 1).clamp_min(torch.finfo(state.dtype).tiny))


class PartedSamples(Samples):
    """A sample is a vector made of ``parts``, whose sizes may be far apart."""

    def __init__(self, parts: Sequence[int]) -> None:
        super().__init__(dims=1)
        self._parts = [length for length in parts if length]

    def part_norms(self, magnitudes: Tensor) -> Tensor:
        """``(2, *, parts)``: the ℓ∞ and the ℓ1 norm of each part of non-negative ``magnitudes``."""
        parts = magnitudes.split(self._parts, -1)
        norms = [part.amax(-1) for part in parts] + [part.sum(-1) for part in parts]
        return torch.stack(norms).unflatten(0, (2, len(parts))).movedim(1, -1)

    def scales(self, state: Tensor) -> Tensor:
        whole = super().scales(state)
        if state.shape[-1] != sum(self._parts):  # A solver's own state may hold more than x.
            return whole
        sizes = self.part_norms(self.rows(state).abs())[0]
        sizes = sizes.where(sizes > whole * torch.finfo(state.dtype).eps, whole)
        return torch.cat([sizes[:, k, None].expand(-1, length) for k, length in enumerate(self._parts)], 1)


class OneSample(Samples):
    """The whole state is one sample, such as a single graph."""

    def largest(self, values: Tensor) -> Tensor:
        return values.amax().view(1) if values.numel() else values.new_zeros(1)

    def total(self, values: Tensor) -> Tensor:
        return values.sum().view(1)

    def expand(self, per_sample: Tensor) -> Tensor:
        return per_sample

    def rows(self, state: Tensor) -> Tensor:
        return state.reshape(1, -1)

    def row_count(self, state: Tensor) -> int:
        return 1


class GraphSamples(Samples):
    """A sample is a graph, and a row is a node. ``batch`` gives each node's graph."""

    def __init__(self, batch: Tensor) -> None:
        self._batch = batch

    @cached_property
    def _graphs(self) -> int:
        return int(self._batch.max()) + 1 if len(self._batch) else 0

    def largest(self, values: Tensor) -> Tensor:
        return values.new_zeros(self._graphs).scatter_reduce(0, self._batch, values.amax(1), "amax")

    def total(self, values: Tensor) -> Tensor:
        # The nodes are added one by one, which in float32 would lose the small ones of a large graph.
        return self.sum_rows(values.sum(1).to(widest_dtype(values))).to(values.dtype)

    def expand(self, per_sample: Tensor) -> Tensor:
        return self.to_rows(per_sample)[:, None]

    def rows(self, state: Tensor) -> Tensor:
        return state

    def sum_rows(self, per_row: Tensor) -> Tensor:
        return per_row.new_zeros(self._graphs, *per_row.shape[1:]).index_add(0, self._batch, per_row)

    def to_rows(self, per_sample: Tensor) -> Tensor:
        return per_sample.index_select(0, self._batch)

    def from_rows(self, per_row: Tensor, empty: bool | float) -> Tensor:
        return per_row.new_full((self._graphs,), empty).index_copy(0, self._batch, per_row)

    def lengths(self, rows: Tensor) -> Tensor:
        return self.sum_rows(super().lengths(rows).square()).sqrt()


#: Pickled operators name the class so.
TrailingSamples = Samples
