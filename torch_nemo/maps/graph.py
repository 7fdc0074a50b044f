"""The map of the graph layer, ``x_v ↦ A x_v + W · aggr_{u → v} x_u``, on states ``(nodes, channels)``."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from torch_nemo import norms
from torch_nemo.maps.base import Products, RecurrentMap
from torch_nemo.maps.edges import EXTREMES, Edges, SortedEdges, Winners
from torch_nemo.modes import transformed
from torch_nemo.samples import GraphSamples, OneSample, Samples


def join(A: Tensor, W: Tensor) -> Tensor:
    """``[A | W]`` as a kernel ``(n, n, 1 + k)`` with ``A`` as its centre tap, as constraints take it."""
    taps = list(W.split(A.shape[0], 1))
    taps.insert((len(taps) + 1) // 2, A)
    return torch.stack(taps, 2)


def split(kernel: Tensor) -> tuple[Tensor, Tensor]:
    """The reverse of :func:`join`."""
    taps = list(kernel.unbind(2))
    A = taps.pop(len(taps) // 2)
    return A, torch.cat(taps, 1)


@dataclass(eq=False)
class Graph(RecurrentMap):
    """With ``max`` or ``min`` it is piecewise linear, and with ``C`` it has a constant term.

    With ``at``, it is its own Jacobian there: linear, and routed along the edges that win at that point.
    """

    A: Tensor
    #: ``(n, k · n)``: a block for each of the ``aggregations``.
    W: Tensor
    aggregations: Sequence[str]
    edge_index: Tensor
    edge_weight: Tensor | None = None
    edge_attr: Tensor | None = None
    C: Tensor | None = None
    batch: Tensor | None = None
    at: Tensor | None = None
    edge_mask: Tensor | None = None
    #: The incoming (True) and outgoing edges, which a back end sorts once for all solves of a call.
    sorted_edges: dict[bool, SortedEdges] | None = None

    @property
    def has_extremes(self) -> bool:
        return any(name in EXTREMES for name in self.aggregations)

    @property
    def linear(self) -> bool:  # type: ignore[override]
        return self.at is not None or (self.C is None and not self.has_extremes)

    def edges(self, nodes: int) -> Edges:
        sources, targets = self.edge_index.unbind()
        weights = self.A.new_ones(()).expand(sources.shape) if self.edge_weight is None else self.edge_weight
        return Edges(sources, targets, nodes, weights, self.edge_attr, self.C, self.edge_mask)

    def _blocks(self, nodes: int) -> list["_Block"]:
        edges = self.edges(nodes)
        pairs = zip(self.aggregations, self.W.split(self.A.shape[0], 1), strict=True)
        return [_Block(name, W, edges, self.at) for name, W in pairs]

    def apply(self, x: Tensor) -> Tensor:
        return _apply(self.A, self._blocks(x.shape[0]), x)

    def apply_transposed(self, w: Tensor) -> Tensor:
        return _apply_transposed(self.A, self._blocks(w.shape[0]), w)

    def products(self, like: Tensor, transposed: bool = False) -> Products:
        blocks, apply = self._blocks(like.shape[0]), _apply_transposed if transposed else _apply
        return Products(lambda x, c: apply(self.A, blocks, x).add_(c), self.arrange)

    def diagonal(self) -> Tensor:
        return self.A.diagonal()

    def absolute(self) -> RecurrentMap:
        """On non-negative states, it bounds the terms of a product."""
        sizes = self.converted(lambda tensor: tensor.abs() if tensor.is_floating_point() else tensor)
        return replace(sizes, aggregations=["max" if name == "min" else name for name in self.aggregations])

    def samples(self, like: Tensor) -> Samples:
        return OneSample() if self.batch is None else GraphSamples(self.batch)

    def norm_weights(self, eta: Tensor | None, like: Tensor) -> Tensor | None:
        if "symmetric" not in self.aggregations:
            return eta
        roots = self.edges(like.shape[0]).degrees().sqrt()[:, None]
        return roots if eta is None else roots * eta

    def measures(self, eta: Tensor | None, like: Tensor) -> Tensor:
        return norms.row_measures(join(self.A, self.W), eta)

    def magnitude(self, like: Tensor, transposed: bool = False) -> Tensor:
        return join(self.A, self.W).abs().sum((0 if transposed else 1, 2))

    def terms(self, like: Tensor) -> int:
        attributes = 0 if self.C is None else self.C.shape[1]
        return self.A.shape[1] + self.W.shape[1] + attributes + 3 * self.edges(0).largest_degree() + 8

    def linearised(self, x: Tensor) -> RecurrentMap:
        if self.linear:
            return self
        if self.has_extremes and self.edge_attr is not None and self.C is not None:  # they pick the winners
            return replace(self, edge_attr=self.edge_attr.detach(), C=self.C.detach(), at=x.detach())
        return replace(self, edge_attr=None, C=None, at=x.detach() if self.has_extremes else None)

    def gradients(self, w: Tensor, x: Tensor, needed: Sequence[bool]) -> list[Tensor | None]:
        names = [name for name, value in vars(self).items() if isinstance(value, Tensor)]
        wanted = {name for name, need in zip(names, needed, strict=True) if need}
        blocks, found = self._blocks(x.shape[0]), {}
        if "A" in wanted:
            found["A"] = w.T @ x
        if "W" in wanted:
            found["W"] = torch.cat([w.T @ block.aggregate(x) for block in blocks], 1)
        for block in blocks if wanted - {"A", "W"} else ():
            for name, gradient in block.edge_gradients(w, x, wanted).items():
                found[name] = found[name] + gradient if name in found else gradient
        return [found.get(name) for name in names]


@dataclass(eq=False)
class _Block:
    """One aggregation, and its part of ``W``."""

    name: str
    W: Tensor
    edges: Edges
    at: Tensor | None

    @cached_property
    def _coefficients(self) -> Tensor:
        return self.edges.coefficients(self.name)[:, None]

    @cached_property
    def _fixed_winners(self) -> Winners | None:
        return (
            self.edges.winners(self.at, self.name) if self.at is not None and self.name in EXTREMES else None
        )

    def _winners(self, x: Tensor) -> Winners | None:
        if self.at is None and self.name in EXTREMES:
            return self.edges.winners(x.detach(), self.name)
        return self._fixed_winners

    def _routed(self, values: Tensor, winners: Winners | None, chunk: slice) -> Tensor:
        return values if winners is None else values * self.edges.shares(winners, chunk)

    def _sent(self) -> Callable[[Tensor, slice], Tensor]:
        """The messages; in a Jacobian, without their constant part."""
        if self.at is None:
            return self.edges.messages
        return lambda x, chunk: x.index_select(0, self.edges.sources[chunk])

    def aggregate(self, x: Tensor) -> Tensor:
        if self.at is None and self.name in EXTREMES and not (torch.is_grad_enabled() or transformed()):
            return self.edges.extreme(x, self.name)
        winners, sent = self._winners(x), self._sent()

        def terms(chunk: slice) -> Tensor:
            return self._routed(sent(x, chunk) * self._coefficients[chunk], winners, chunk)

        return self.edges.sum_at(self.edges.targets, terms, x.shape[1])

    def send_back(self, w: Tensor) -> Tensor:
        """The transpose of ``x ↦ W · aggregate(x)``."""
        y, targets = w @ self.W, self.edges.targets

        def terms(chunk: slice) -> Tensor:
            received = y.index_select(0, targets[chunk]) * self._coefficients[chunk]
            return self._routed(received, self._fixed_winners, chunk)

        return self.edges.sum_at(self.edges.sources, terms, w.shape[1])

    def edge_gradients(self, w: Tensor, x: Tensor, wanted: set[str]) -> dict[str, Tensor]:
        """The gradients of ``⟨w, W · aggregate(x)⟩`` in ``C`` and in the edges' values."""
        edges, y, winners, sent = self.edges, w @ self.W, self._winners(x), self._sent()
        in_coefficients, in_attributes, in_C = [], [], []
        for chunk in edges.chunks(x.shape[1]):
            pull = self._routed(y.index_select(0, edges.targets[chunk]), winners, chunk)
            if wanted & {"edge_weight", "edge_mask"}:
                in_coefficients.append((pull * sent(x, chunk)).sum(1))
            if "edge_attr" in wanted and edges.C is not None:
                in_attributes.append((pull * self._coefficients[chunk]) @ edges.C)
            if "C" in wanted and edges.attributes is not None:
                in_C.append((pull * self._coefficients[chunk]).T @ edges.attributes[chunk])
        found = {}
        if "edge_weight" in wanted:
            found["edge_weight"] = edges.weight_gradient(self.name, torch.cat(in_coefficients))
        if "edge_mask" in wanted:
            found["edge_mask"] = torch.cat(in_coefficients) * edges.unmasked_coefficients(self.name)
        if in_attributes:
            found["edge_attr"] = torch.cat(in_attributes)
        if in_C:
            found["C"] = torch.stack(in_C).sum(0)
        return found


def _apply(A: Tensor, blocks: list[_Block], x: Tensor) -> Tensor:
    result = x @ A.T
    for block in blocks:
        result = result + block.aggregate(x) @ block.W.T
    return result


def _apply_transposed(A: Tensor, blocks: list[_Block], w: Tensor) -> Tensor:
    result = w @ A
    for block in blocks:
        result = result + block.send_back(w)
    return result
