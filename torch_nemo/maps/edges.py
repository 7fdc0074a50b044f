"""Sums and maxima over a graph's edges, a chunk of edges at a time: never a tensor of edges × channels.

``docs/theory.md`` shows that none of these aggregations expands the norm of the graph layer.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torch_nemo.maps.staged_sum import Stage, stages
from torch_nemo.modes import has_values
from torch_nemo.precision import widest_dtype

#: The sign that turns each of these into a maximum. The other aggregations are linear.
EXTREMES = {"max": 1, "min": -1}

#: The most values in the messages of one chunk.
_CHUNK_VALUES = 1 << 20
#: With more edges than this at one node, a sum in float32 would lose digits that matter.
_HUB_DEGREE = 1024
#: A weight's gradient saturates at this share of the largest number, which leaves room for the chain rule.
_SATURATION = 2.0**-10


class Winners(NamedTuple):
    """Which edges attain a maximum or a minimum: those whose message from ``at`` equals ``best``."""

    at: Tensor
    best: Tensor
    #: One over their number, for each node and channel.
    share: Tensor


class SortedEdges(NamedTuple):
    """A graph's edges, grouped by one of their ends."""

    #: ``(nodes + 1,)``: where each node's group starts.
    starts: Tensor
    #: For each sorted edge, its other end and its place among the given edges.
    neighbours: Tensor
    order: Tensor


@dataclass(eq=False)
class Edges:
    """The edges of a graph of ``nodes`` nodes. A message is ``x_u + C · attributes``, times a coefficient."""

    sources: Tensor
    targets: Tensor
    nodes: int
    #: ``(edges,)``.
    weights: Tensor
    attributes: Tensor | None = None
    C: Tensor | None = None
    #: ``(edges,)``: further factors in [−1, 1], which do not count towards a degree.
    mask: Tensor | None = None
    #: How to sum at the targets (True) and at the sources, once a sum has needed it.
    _stages: dict[bool, list[Stage]] = field(default_factory=dict, init=False)

    def degrees(self) -> Tensor:
        """The sum of each node's incoming absolute weights, or 1 where that is 0."""
        degrees = self._sum(self.targets, self.weights.abs()).to(self.weights.dtype)
        return degrees.where(degrees > 0, 1)

    def coefficients(self, aggregation: str) -> Tensor:
        """Each edge's factor."""
        factors = self.unmasked_coefficients(aggregation)
        return factors if self.mask is None else factors * self.mask

    def unmasked_coefficients(self, aggregation: str) -> Tensor:
        if aggregation in EXTREMES:
            return self.weights
        if aggregation == "mean":
            return self.weights / self.degrees().index_select(0, self.targets)
        roots = self.degrees().sqrt()
        return self.weights / roots.index_select(0, self.sources) / roots.index_select(0, self.targets)

    def weight_gradient(self, aggregation: str, in_coefficients: Tensor) -> Tensor:
        """The gradient in the weights, from that in the :meth:`coefficients`.

        It divides by the degree last, and then saturates. At a tiny degree, autograd would subtract one
        overflow from another.
        """
        in_coefficients = in_coefficients if self.mask is None else in_coefficients * self.mask
        if aggregation in EXTREMES:
            return in_coefficients
        degrees = self.degrees()
        flow = in_coefficients * self.unmasked_coefficients(aggregation)
        through_degree = self._sum(self.targets, flow)
        direct = in_coefficients
        if aggregation == "symmetric":
            through_degree = (through_degree + self._sum(self.sources, flow)) / 2
            roots = degrees.sqrt()
            direct = direct * (roots.index_select(0, self.targets) / roots.index_select(0, self.sources))
        shared = through_degree.to(direct.dtype).index_select(0, self.targets)
        scaled = direct - self.weights.sign() * shared
        most = torch.finfo(scaled.dtype).max * _SATURATION
        saturated = (scaled / degrees.index_select(0, self.targets)).clamp(-most, most)
        return saturated.where(scaled.isfinite(), scaled)  # a gradient scaler must still see an overflow

    def largest_degree(self) -> int:
        """The most edges that enter, or leave, one node."""
        if len(self.sources) == 0 or not has_values(self.sources):
            return 0
        return max(int(ends.bincount().max()) for ends in (self.sources, self.targets))

    @cached_property
    def _has_hubs(self) -> bool:
        return (
            has_values(self.sources)
            and len(self.sources) > _HUB_DEGREE
            and self.largest_degree() > _HUB_DEGREE
        )

    @cached_property
    def _sum_dtype(self) -> torch.dtype:
        return widest_dtype(self.weights) if self._has_hubs else self.weights.dtype

    def _stages_at(self, ends: Tensor) -> list[Stage]:
        """One stage, unless there are hubs and the device has no float64 to sum their edges in."""
        if not self._has_hubs or self._sum_dtype == torch.float64:
            return [Stage(ends, self.nodes)]
        incoming = ends is self.targets
        if incoming not in self._stages:
            self._stages[incoming] = stages(ends, self.nodes)
        return self._stages[incoming]

    def _sum(self, ends: Tensor, values: Tensor) -> Tensor:
        """For each node, the sum of one value of each edge, in the dtype of the sums."""
        total = values.to(self._sum_dtype)
        for stage in self._stages_at(ends):
            total = stage.add(total)
        return total

    def chunks(self, channels: int) -> Iterator[slice]:
        """At least one, even with no edges. A traced graph cannot loop over their number, so it has one."""
        if not has_values(self.sources):
            return iter([slice(None)])
        size = max(1, _CHUNK_VALUES // channels)
        return (slice(first, first + size) for first in range(0, max(len(self.sources), 1), size))

    def messages(self, x: Tensor, chunk: slice) -> Tensor:
        sent = x.index_select(0, self.sources[chunk])
        return sent if self.attributes is None or self.C is None else sent + self.attributes[chunk] @ self.C.T

    def sum_at(self, ends: Tensor, terms: Callable[[slice], Tensor], channels: int) -> Tensor:
        """For each node, the sum of the ``terms`` of the edges that have it among their ``ends``."""
        first, *later = self._stages_at(ends)
        total = None
        for chunk in self.chunks(channels):
            part = terms(chunk).to(self._sum_dtype)
            if total is None:
                total = first.add(part, chunk)
            else:
                total.index_add_(0, first.places[chunk], part)
        assert total is not None
        for stage in later:
            total = stage.add(total)
        return total.to(self.weights.dtype)

    def extreme(self, x: Tensor, aggregation: str) -> Tensor:
        """Each node's largest or least weighted message; 0 if it has none. It is not differentiable."""
        sign, best = EXTREMES[aggregation], None
        for chunk in self.chunks(x.shape[1]):
            sent = self._weighted(x, chunk)
            start = sent.new_full(x.shape, -sign * torch.inf) if best is None else best
            place = self.targets[chunk, None].expand_as(sent)
            in_place = best is not None and not torch.is_grad_enabled()
            reduce = start.scatter_reduce_ if in_place else start.scatter_reduce
            best = reduce(0, place, sent, "amax" if sign > 0 else "amin")
        assert best is not None
        reached = torch.zeros(self.nodes, dtype=torch.bool, device=x.device).index_fill(0, self.targets, True)
        return best.where(reached[:, None], 0)

    def winners(self, at: Tensor, aggregation: str) -> Winners:
        best = self.extreme(at, aggregation)
        ties = self.sum_at(self.targets, lambda chunk: self._wins(at, best, chunk), at.shape[1])
        return Winners(at, best, ties.clamp_min(1).reciprocal())

    def shares(self, winners: Winners, chunk: slice) -> Tensor:
        """Each edge's part in its target's maximum or minimum: 0 unless it wins, and split among ties."""
        return self._wins(winners.at, winners.best, chunk) * winners.share.index_select(
            0, self.targets[chunk]
        )

    def _weighted(self, x: Tensor, chunk: slice) -> Tensor:
        factors = self.weights[chunk] if self.mask is None else self.weights[chunk] * self.mask[chunk]
        return (self.messages(x, chunk) * factors[:, None]).detach()

    def _wins(self, at: Tensor, best: Tensor, chunk: slice) -> Tensor:
        return self._weighted(at, chunk) == best.index_select(0, self.targets[chunk])
