"""Two tasks that need a long reach, and no download."""

import torch
from torch import Tensor

from torch_nemo.training.readers.graphs.labelled import STAGES, LabelledGraph, both_ways

CHAINS_A_CLASS = 20


def chains(length: int, generator: torch.Generator) -> dict[str, LabelledGraph]:
    """Directed chains of two classes, of which only the first node shows the class.

    A random 5% of the nodes are for training, 10% for validation, and the rest for testing.
    """
    nodes = torch.arange(2 * CHAINS_A_CLASS * length).view(-1, length)
    edge_index = torch.stack([nodes[:, :-1].flatten(), nodes[:, 1:].flatten()])
    batch = nodes.flatten() // length
    labels = batch // CHAINS_A_CLASS
    features = torch.zeros(len(labels), 2)
    features[nodes[:, 0], labels[nodes[:, 0]]] = 1
    percentile = 100 * torch.randperm(len(labels), generator=generator) // len(labels)
    masks = percentile < 5, (percentile >= 5) & (percentile < 15), percentile >= 15
    return {
        stage: LabelledGraph(features, edge_index, labels, mask, batch)
        for stage, mask in zip(STAGES, masks, strict=True)
    }


def mazes(count: int, side: int, generator: torch.Generator) -> LabelledGraph:
    """Square grids that keep each edge with probability 0.5, with their nodes numbered row by row.

    The one feature marks a random node of each maze's largest component, and that component has the label 1.
    """
    nodes = torch.arange(count * side * side).view(count, side, side)
    across = torch.stack([nodes[:, :, :-1], nodes[:, :, 1:]]).flatten(1)
    down = torch.stack([nodes[:, :-1], nodes[:, 1:]]).flatten(1)
    grid = torch.cat([across, down], 1)
    edge_index = both_ways(grid[:, torch.rand(grid.shape[1], generator=generator) < 0.5])
    roots = components(edge_index, nodes.numel())
    sizes = roots.bincount(minlength=nodes.numel()).view(count, -1)
    largest = nodes[:, 0, :1] + sizes.argmax(1, keepdim=True)
    reachable = roots.view(count, -1) == largest
    marked = torch.rand(reachable.shape, generator=generator).where(reachable, -1).argmax(1, keepdim=True)
    features = torch.zeros(reachable.shape).scatter(1, marked, 1).view(-1, 1)
    labels = reachable.flatten().long()
    everywhere = torch.ones_like(labels, dtype=torch.bool)
    return LabelledGraph(features, edge_index, labels, everywhere, nodes.flatten() // side**2)


def components(edge_index: Tensor, nodes: int) -> Tensor:
    """The lowest node of each node's component, in a graph that lists its edges both ways."""
    roots = torch.arange(nodes)
    while True:
        sources, targets = roots[edge_index]
        if torch.equal(sources, targets):
            return roots
        roots = roots.scatter_reduce(0, targets, sources, "amin")  # Each root joins its lowest neighbour.
        while not torch.equal(jumped := roots[roots], roots):
            roots = jumped
