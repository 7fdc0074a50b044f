"""A graph as a model takes it."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_nemo.nn.graph_input import GraphInput

STAGES = ("train", "val", "test")


class LabelledGraph(NamedTuple):
    """What one step sees: a whole graph, or several side by side, and the labels that count."""

    #: ``(nodes, features)``.
    features: Tensor
    #: ``(2, edges)``, sources then targets.
    edge_index: Tensor
    #: A label for each node, or for each graph. Only those under the mask have a meaning.
    labels: Tensor
    mask: Tensor
    #: Each node's graph, if there are several.
    batch: Tensor | None = None
    edge_weight: Tensor | None = None
    edge_attr: Tensor | None = None

    @classmethod
    def unlabelled(cls, features: Tensor, edges: GraphInput) -> "LabelledGraph":
        labels, mask = torch.zeros(0), torch.zeros(0, dtype=torch.bool)
        return cls(features, edges.edge_index, labels, mask, edges.batch, edges.edge_weight, edges.edge_attr)

    @property
    def structure(self) -> GraphInput:
        """The arguments that a graph layer takes after the features."""
        return GraphInput(self.edge_index, self.edge_weight, self.edge_attr, self.batch)


def both_ways(edge_index: Tensor) -> Tensor:
    """Each edge and its reverse. A loop is its own reverse."""
    return torch.cat([edge_index, edge_index[:, edge_index[0] != edge_index[1]].flip(0)], 1)


def undirected(edges: GraphInput, nodes: int) -> GraphInput:
    """The edges, both ways. A file may list some both ways and others once, and each must count alike.

    Plain edges count once, however often they are listed. Those with values are all kept.
    """
    edge_index, weight, attr, batch = edges
    if weight is None and attr is None:
        sources, targets = both_ways(edge_index)
        pairs = (sources * nodes + targets).unique()
        return GraphInput(torch.stack([pairs // nodes, pairs % nodes]), None, None, batch)
    sources, targets = edge_index
    one_way = ~torch.isin(targets * nodes + sources, sources * nodes + targets)
    weight, attr = (
        None if values is None else torch.cat([values, values[one_way]]) for values in (weight, attr)
    )
    return GraphInput(torch.cat([edge_index, edge_index[:, one_way].flip(0)], 1), weight, attr, batch)


def scaled_weights(weights: Tensor, largest_in_training: float) -> Tensor:
    """Weights within [-1, 1], as ``max`` and ``min`` need. The other aggregations ignore their scale."""
    return weights / max(largest_in_training, weights.abs().max().item() if len(weights) else 0, 1)
