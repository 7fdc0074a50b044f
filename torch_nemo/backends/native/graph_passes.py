"""One equation on a graph, laid out for the kernel, and the kernel's passes over it."""

import math
from enum import Enum, IntEnum
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torch_nemo.activations import Activation
from torch_nemo.backends.base import Equation
from torch_nemo.backends.native import activation, library
from torch_nemo.backends.native.library import readable
from torch_nemo.maps.base import RecurrentMap, Transposed
from torch_nemo.maps.edges import EXTREMES, Edges, SortedEdges
from torch_nemo.maps.graph import Graph

#: Above this many bytes, a state does not fit in the caches.
_CACHE_BYTES = 2 << 20
#: A channel is long if it passes on at least this share of itself.
_LONG_FROM = 0.75
#: The active set takes over when at most this share of the nodes has moved, and hands back above the next.
_FEW_MOVERS, _MOST_AWAKE = 1 / 8, 1 / 3
#: In one step, the active set may read the graph this many times over.
_BUDGET = 32
#: A graph runs one way if at most this share of its edges runs the other way.
_MOST_CONTRARY = 0.01
#: On such a graph, a node's repeats aim to leave this share of its error, but stop at the second number.
_NODE_ERROR, _MOST_REPEATS = 1e-4, 16


class _Pass(IntEnum):
    """``Pass`` of ``csrc/kernel.h``."""

    SWEEP, IMAGE, WINNERS, MOVERS, SETTLE, PARENTS, CORRECT = range(7)


class Settling(Enum):
    """How a try of the active set went."""

    AT_REST = "no node had moved"
    NOT_BEGUN = "too many nodes had moved"
    SPREAD = "too many nodes woke up on the way"
    WORKED = "the nodes came to rest, or the step's budget ran out"


def graph_of(A: RecurrentMap) -> Any:
    return A.original if isinstance(A, Transposed) else A


class Passes:
    """A field that is not explained here is one of ``Graph`` in ``csrc/kernel.h``."""

    def __init__(self, equation: Equation, phi: Activation) -> None:
        A, c, slopes = equation[:3]
        graph: Graph = graph_of(A)
        _check_shapes(graph, c, slopes)
        self._graph = graph
        self._transposed = graph is not A
        self._edges = graph.edges(len(c))
        self._sorted = {} if graph.sorted_edges is None else graph.sorted_edges
        off_diagonal = graph.A.clone().fill_diagonal_(0)
        tensors = {
            "A": off_diagonal if self._transposed else off_diagonal.T,
            "W": graph.W if self._transposed else graph.W.T,
            "C": None if graph.C is None else graph.C.T,
            "diagonal": graph.A.diagonal(),
            "slopes": slopes,
            "at": graph.at,
        }
        signs = [EXTREMES.get(name, 0) for name in graph.aggregations]
        self._fields = {
            "nodes": len(c),
            "channels": c.shape[1],
            "aggregations": len(signs),
            "signs": (*signs, 0, 0)[:3],
            "prefetch": c.nbytes > _CACHE_BYTES,
            "activation": activation.encode(phi if slopes is None else activation.Slopes.of(phi)),
            **dict(zip(tensors, readable(*tensors.values()), strict=True)),
        }
        if graph.at is not None:
            self._fields |= {name: c.new_empty(len(c), graph.W.shape[1]) for name in ("best", "share")}
            self._run_on_incoming(_Pass.WINNERS, self._fields["at"])
        self._rows = self._adjacency(incoming=not self._transposed)
        self._sent = c.new_empty(len(c), graph.W.shape[1]) if self._transposed else None
        constant = _constant_term(graph, self._edges)
        (self._c,) = readable(c if constant is None else c + constant)

    def sweep(self, x: Tensor, repeats: int = 0) -> Tensor:
        """Update every node, there and back. Each visit ``repeats`` its update of the node's own channels."""
        return self._into_new(_Pass.SWEEP, x, repeats=repeats)

    @cached_property
    def useful_repeats(self) -> int:
        """Where the edges run one way through the nodes, a sweep is exact if it solves each node in turn.

        This is the number of repeats that does so. On any other graph, they would cost more than they gain.
        """
        A = self._graph.A
        diagonal = A.diagonal()
        rate = ((A.abs().sum(1) - diagonal.abs()) / (1 - diagonal)).max().item()
        if not (rate > _NODE_ERROR and _runs_one_way(self._edges)):
            return 0
        return min(int(math.log(_NODE_ERROR) / math.log(min(rate, 0.9))), _MOST_REPEATS)

    def image(self, x: Tensor) -> Tensor:
        """``Ax + c``."""
        return self._into_new(_Pass.IMAGE, x)

    def settle(self, before: Tensor, x: Tensor, thresholds: Tensor) -> Settling:
        """If few nodes have moved from ``before``, update ``x`` in place around them until none moves.

        A node counts as moved if it has gone further than its threshold.
        """
        (before,) = readable(before)
        few = int(_FEW_MOVERS * len(x))
        most = int(_MOST_AWAKE * len(x))
        active = {"result": x, "thresholds": thresholds, "drift": torch.empty_like(thresholds)}
        movers = self._run(_Pass.MOVERS, before, most_awake=few, **active)
        if movers == 0 or movers > few:
            return Settling.NOT_BEGUN if movers else Settling.AT_REST
        starts, readers, _ = self._sorted_edges(incoming=self._transposed)
        active |= {"c": self._c, "reader_starts": starts, "readers": readers}
        awake = self._run(
            _Pass.SETTLE, x, most_awake=most, budget=_BUDGET * (len(x) + len(readers)), **active
        )
        return Settling.SPREAD if awake > most else Settling.WORKED

    @cached_property
    def long_channels(self) -> Tensor:
        """``(2, count)``: the channels that pass themselves on through an extreme, and its index."""
        graph = self._graph
        n = len(graph.A)
        is_extreme = graph.W.new_tensor([name in EXTREMES for name in graph.aggregations])
        own = graph.W.unflatten(1, (-1, n)).diagonal(dim1=0, dim2=2).abs() * is_extreme[:, None]
        shares, aggregations = (own / (1 - graph.A.diagonal())).max(0)
        return torch.stack([torch.arange(n, device=own.device), aggregations])[
            :, shares >= _LONG_FROM
        ].contiguous()

    def corrected(self, x: Tensor) -> Tensor:
        """``x`` after a Newton step in its long channels, with the winners of their maxima held fixed."""
        (x,) = readable(x)
        parents = self._parents_at(x) if self._graph.at is None else self._fixed_parents
        result = x.clone()
        self._run(_Pass.CORRECT, x, c=self.image(x), result=result, **parents)
        return result

    @cached_property
    def _fixed_parents(self) -> dict[str, Any]:
        return self._parents_at(self._fields["at"])

    def _parents_at(self, x: Tensor) -> dict[str, Any]:
        channels, aggregations = self.long_channels
        count = len(channels)
        found = {
            "long_count": count,
            "long_channels": channels,
            "long_aggregations": aggregations,
            "parents": x.new_empty(count, len(x), dtype=torch.int32),
            "parent_weights": x.new_empty(count, len(x)),
        }
        self._run_on_incoming(_Pass.PARENTS, x, **found)
        return found

    def _sorted_edges(self, incoming: bool) -> SortedEdges:
        if incoming not in self._sorted:
            edges = self._edges
            own, other = readable(
                *((edges.targets, edges.sources) if incoming else (edges.sources, edges.targets))
            )
            found = SortedEdges(
                own.new_empty(edges.nodes + 1), *own.new_empty(2, len(own), dtype=torch.int32)
            )
            sizes = {"nodes": edges.nodes, "edges": len(own)}
            library.kernel.sort_edges(
                library.machine.settings(own), **sizes, own=own, other=other, **found._asdict()
            )
            self._sorted[incoming] = found
        return self._sorted[incoming]

    def _adjacency(self, incoming: bool) -> dict[str, Any]:
        """Each node's edges side by side, with their values."""
        graph = self._graph
        starts, neighbours, order = self._sorted_edges(incoming)
        linear = [self._edges.coefficients(name) for name in graph.aggregations if name not in EXTREMES]
        values = {"coefficients": linear[0] if linear else None}
        if graph.has_extremes:
            is_weighted = graph.edge_weight is not None or graph.edge_mask is not None
            values |= {
                "weights": self._edges.coefficients("max") if is_weighted else None,
                "attributes": graph.edge_attr,
            }
        ordered = {
            name: readable(each.index_select(0, order))[0]
            for name, each in values.items()
            if each is not None
        }
        edge_dim = ordered["attributes"].shape[1] if "attributes" in ordered else 0
        return {"starts": starts, "neighbours": neighbours, "edge_dim": edge_dim, **ordered}

    def _into_new(self, which: _Pass, x: Tensor, **fields: Any) -> Tensor:
        (x,) = readable(x)
        self._run(which, x, c=self._c, result=(result := torch.empty_like(x)), **fields)
        return result

    def _run(self, which: _Pass, x: Tensor, **fields: Any) -> int:
        fields |= {"transposed": self._transposed, "sent": self._sent}
        return library.kernel.graph_pass(
            library.machine.settings(x), which=which, **self._fields, **self._rows, x=x, **fields
        )

    def _run_on_incoming(self, which: _Pass, x: Tensor, **fields: Any) -> None:
        """A pass that looks for winners, which are among the incoming edges in the adjoint too."""
        rows = self._adjacency(incoming=True) if self._graph.at is not None else self._rows
        library.kernel.graph_pass(
            library.machine.settings(x), which=which, **self._fields, **rows, x=x, **fields
        )


def _runs_one_way(edges: Edges) -> bool:
    rising = int((edges.sources < edges.targets).sum())
    falling = int((edges.sources > edges.targets).sum())
    return min(rising, falling) <= _MOST_CONTRARY * (rising + falling)


def _constant_term(graph: Graph, edges: Edges) -> Tensor | None:
    """What the edges' attributes add through a linear aggregation, whatever the state."""
    if graph.edge_attr is None or graph.C is None or graph.at is not None:
        return None
    for name, W in zip(graph.aggregations, graph.W.split(len(graph.A), 1), strict=True):
        if name not in EXTREMES:  # there is one such at most
            weighted = edges.coefficients(name)[:, None] * graph.edge_attr
            return edges.sum_at(edges.targets, weighted.__getitem__, weighted.shape[1]) @ (W @ graph.C).T
    return None


def _check_shapes(graph: Graph, c: Tensor, slopes: Tensor | None) -> None:
    """The kernel trusts its sizes, and a replaced parameter or an operator's caller can give any."""
    n = c.shape[-1]
    k = len(graph.aggregations)
    edges = graph.edge_index.shape[-1]
    edge_dim = 0 if graph.C is None else graph.C.shape[-1]
    expected = {
        "A": (n, n),
        "W": (n, k * n),
        "edge_index": (2, edges),
        "edge_weight": (edges,),
        "edge_mask": (edges,),
        "at": c.shape,
    }
    expected |= {"edge_attr": (edges, edge_dim), "C": (n, edge_dim)}
    fits = all(
        getattr(graph, name) is None or getattr(graph, name).shape == shape
        for name, shape in expected.items()
    )
    fits &= c.dim() == 2 and n > 0 and 1 <= k <= 3 and graph.edge_index.dtype == torch.int64
    if not fits or (slopes is not None and slopes.shape != c.shape):
        shapes = {
            name: tuple(value.shape) for name, value in vars(graph).items() if isinstance(value, Tensor)
        }
        raise ValueError(f"the shapes of this equation do not fit together: c {tuple(c.shape)}, {shapes}")
