"""Many small graphs, from which any can be put side by side as a batch."""

import numpy as np
import torch
from torch import Tensor

from torch_nemo.training.readers.graphs.identifiers import read_ids
from torch_nemo.training.readers.graphs.labelled import LabelledGraph
from torch_nemo.training.readers.graphs.tables import GraphTables


class Membership:
    """Which graph each node of some tables is in. The graphs are numbered as they first appear."""

    def __init__(self, tables: GraphTables, group: str) -> None:
        cells = read_ids(tables.nodes, group)
        self.names = list(dict.fromkeys(cells))
        numbers = {name: number for number, name in enumerate(self.names)}
        self.of_node = np.array([numbers[cell] for cell in cells])
        sources, targets = self.of_node[tables.listed_edges.numpy()]
        if len(joining := np.flatnonzero(sources != targets)):
            first, second = (self.names[ends[joining[0]]] for ends in (sources, targets))
            raise ValueError(
                f"{tables.edges.path}, line {tables.edges.lines[joining[0]]}: this edge joins the graphs "
                f"{first!r} and {second!r}, which must be separate"
            )


class Collection:
    """The graphs that ``whole`` holds side by side, in any order. ``labels`` has one for each."""

    def __init__(self, whole: LabelledGraph, of_node: np.ndarray, labels: Tensor) -> None:
        self._whole, self._labels = whole, labels
        graph_of_node = torch.from_numpy(of_node)
        self._nodes = _Members(graph_of_node, len(labels))
        self._edges = _Members(graph_of_node[whole.edge_index[1]], len(labels))

    def take(self, graphs: Tensor) -> LabelledGraph:
        """These graphs as one, with a label for each."""
        whole, (nodes, batch), (edges, edge_batch) = (
            self._whole,
            self._nodes.of(graphs),
            self._edges.of(graphs),
        )
        sizes = self._nodes.counts[graphs]
        first_nodes = sizes.cumsum(0) - sizes
        edge_index = self._nodes.places[whole.edge_index[:, edges]] + first_nodes[edge_batch]
        weight, attr = (
            None if values is None else values[edges] for values in (whole.edge_weight, whole.edge_attr)
        )
        mask = torch.ones(len(graphs), dtype=torch.bool)
        return LabelledGraph(
            whole.features[nodes], edge_index, self._labels[graphs], mask, batch, weight, attr
        )


class _Members:
    """The nodes, or the edges, of each graph."""

    def __init__(self, graph_of: Tensor, graphs: int) -> None:
        self._order, self.counts = graph_of.argsort(stable=True), graph_of.bincount(minlength=graphs)
        self._starts = self.counts.cumsum(0) - self.counts
        #: Each member's place among those of its own graph.
        self.places = self._order.argsort() - self._starts[graph_of]

    def of(self, graphs: Tensor) -> tuple[Tensor, Tensor]:
        """The members of these graphs, one graph after another, and each one's index into ``graphs``."""
        counts = self.counts[graphs]
        owner = torch.repeat_interleave(counts)
        places = torch.arange(len(owner)) - (counts.cumsum(0) - counts)[owner]
        return self._order[self._starts[graphs][owner] + places], owner
