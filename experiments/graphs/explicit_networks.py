"""The baseline on graphs: a stack of PyTorch Geometric layers, each of which passes messages one hop."""

import warnings
from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch_geometric.nn import GCNConv, SAGEConv
from torch_geometric.nn.conv.gcn_conv import gcn_norm
from torch_geometric.utils import to_torch_csr_tensor

from torch_nemo.nn.graph_input import GraphInput


class Recipe(NamedTuple):
    """A network and its size. ``aggr`` is ``mean`` or ``max``, or a GCN's ``symmetric``."""

    network: type["ExplicitNetwork"]
    depth: int
    width: int
    aggr: str
    dropout: float = 0.0


class ExplicitNetwork(nn.Module):
    """Takes the place of a ``NodeModel``'s network."""

    def __init__(self, recipe: Recipe) -> None:
        super().__init__()
        self.aggr, self.dropout = recipe.aggr, nn.Dropout(recipe.dropout)
        self._adjacencies: dict[Tensor, Tensor] = {}  # Tensors hash by identity.

    def run(self, x: Tensor, graph: GraphInput, starts: dict) -> tuple[Tensor, dict]:
        """The logits. There is no equilibrium to start the next step from."""
        return self(x, graph.edge_index), {}

    def adjacency(self, edge_index: Tensor, nodes: int) -> Tensor:
        """A sparse matrix, which is PyG's fastest form, made once for each graph."""
        if edge_index not in self._adjacencies:
            edges, weights = (
                gcn_norm(edge_index, None, nodes) if self.aggr == "symmetric" else (edge_index, None)
            )
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Sparse (CSR tensor support|invariant checks)")
                self._adjacencies[edge_index] = to_torch_csr_tensor(edges.flip(0), weights, size=nodes)
        return self._adjacencies[edge_index]


class ResidualSAGE(ExplicitNetwork):
    """Residual blocks of layer norm, GraphSAGE, ReLU and a linear map."""

    def __init__(self, features: int, classes: int, recipe: Recipe) -> None:
        super().__init__(recipe)
        width, blocks = recipe.width, range(recipe.depth)
        self.embed = nn.Linear(features, width)
        self.norms = nn.ModuleList(nn.LayerNorm(width) for _ in blocks)
        self.convs = nn.ModuleList(SAGEConv(width, width, recipe.aggr) for _ in blocks)
        self.mixers = nn.ModuleList(nn.Linear(width, width) for _ in blocks)
        self.head = nn.Sequential(nn.LayerNorm(width), nn.Linear(width, classes))

    def forward(self, x: Tensor, edge_index: Tensor, batch: Tensor | None = None) -> Tensor:
        adjacency, x = self.adjacency(edge_index, len(x)), self.embed(x)
        for norm, conv, mixer in zip(self.norms, self.convs, self.mixers, strict=True):
            x = x + self.dropout(mixer(conv(norm(x), adjacency).relu()))
        return self.head(x)


class PassingSAGE(ExplicitNetwork):
    """GraphSAGE with what helps the equilibrium layer to reach far: the input enters at each layer, there is
    no bias, and each layer starts by passing its neighbours' signal on unchanged."""

    def __init__(self, features: int, classes: int, recipe: Recipe) -> None:
        super().__init__(recipe)
        width = recipe.width
        self.embed, self.head = nn.Linear(features, width, bias=False), nn.Linear(width, classes)
        self.convs = nn.ModuleList(
            SAGEConv(width, width, recipe.aggr, bias=False) for _ in range(recipe.depth)
        )
        for conv in self.convs:
            nn.init.eye_(conv.lin_l.weight)
            nn.init.zeros_(conv.lin_r.weight)

    def forward(self, x: Tensor, edge_index: Tensor, batch: Tensor | None = None) -> Tensor:
        adjacency, injection = self.adjacency(edge_index, len(x)), self.embed(x)
        x = injection
        for conv in self.convs:
            x = nn.functional.hardtanh(conv(x, adjacency) + injection)
        return self.head(x)


class SharedSAGE(PassingSAGE):
    """One such layer, applied ``depth`` times in training, and otherwise until the state stops changing."""

    def __init__(self, features: int, classes: int, recipe: Recipe) -> None:
        super().__init__(features, classes, recipe._replace(depth=1))
        self.depth = recipe.depth

    def run(self, x: Tensor, graph: GraphInput, starts: dict) -> tuple[Tensor, dict]:
        return self(x, graph.edge_index, graph.batch), {}

    def forward(self, x: Tensor, edge_index: Tensor, batch: Tensor | None = None) -> Tensor:
        adjacency, injection = self.adjacency(edge_index, len(x)), self.embed(x)
        x, largest = injection, len(x) if batch is None else int(batch.bincount().max())
        # The longest path in a maze is a few times its side.
        for step in range(self.depth if self.training else round(10 * largest**0.5)):
            x, before = nn.functional.hardtanh(self.convs[0](x, adjacency) + injection), x
            if not self.training and step % 10 == 9 and (x - before).abs().max() < 1e-2:
                break
        return self.head(x)


class GCN(ExplicitNetwork):
    """Kipf and Welling's network, with dropout before each layer."""

    def __init__(self, features: int, classes: int, recipe: Recipe) -> None:
        super().__init__(recipe)
        sizes = [features, *[recipe.width] * (recipe.depth - 1), classes]
        self.convs = nn.ModuleList(GCNConv(*pair, normalize=False) for pair in pairwise(sizes))

    def forward(self, x: Tensor, edge_index: Tensor, batch: Tensor | None = None) -> Tensor:
        adjacency = self.adjacency(edge_index, len(x))
        for index, conv in enumerate(self.convs):
            x = conv(self.dropout(torch.relu(x) if index else x), adjacency)
        return x
