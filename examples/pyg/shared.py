"""The options and the data that the three examples share."""

import argparse
import statistics
from collections.abc import Callable
from functools import partial

import numpy as np
import torch
import torch_geometric
from torch_geometric.data import Data
from torch_geometric.nn import GCNConv
from torch_geometric.transforms import NormalizeFeatures, RandomNodeSplit
from torch_geometric.utils import stochastic_blockmodel_graph, to_undirected

from torch_nemo.pyg import EquilibriumConv

#: The class of a model's hidden layers, and that of a last layer, whose output has no activation.
LAYERS = {
    "equilibrium": (EquilibriumConv, partial(EquilibriumConv, activation="identity")),
    "gcn": (GCNConv, GCNConv),
}


def main(experiment: Callable[..., float], score: str, epochs: int) -> None:
    """Run ``experiment(Hidden, Last, options)`` for each seed, and print the mean of its test scores."""
    parser = argparse.ArgumentParser()
    parser.add_argument("--layer", choices=LAYERS, default="equilibrium")
    parser.add_argument("--cora", help="the file cora.npz; without it, a graph is generated")
    parser.add_argument("--epochs", type=int, default=epochs)
    parser.add_argument("--seeds", type=int, default=1)
    options, scores = parser.parse_args(), []
    if min(options.epochs, options.seeds) < 1:
        parser.error("--epochs and --seeds must be positive")
    for seed in range(options.seeds):
        torch_geometric.seed_everything(seed)
        scores.append(100 * experiment(*LAYERS[options.layer], options))
    print(f"Test {score}: {statistics.mean(scores):.1f}%, from {min(scores):.1f} to {max(scores):.1f}")


def citation_graph(cora: str | None) -> Data:
    """Cora, or four communities whose features hint at them."""
    if cora is None:
        labels = torch.arange(4).repeat_interleave(100)
        edge_index = stochastic_blockmodel_graph([100] * 4, 0.003 + 0.06 * torch.eye(4))
        data = Data(torch.randn(400, 16) + torch.eye(4, 16)[labels], edge_index, y=labels)
        return RandomNodeSplit(num_val=100, num_test=200)(data)
    arrays = {name: torch.from_numpy(array) for name, array in np.load(cora).items()}
    masks = {f"{stage}_mask": arrays[f"{stage}_masks"].flatten() for stage in ("train", "val", "test")}
    edge_index = to_undirected(arrays["edges"].T.long())
    return NormalizeFeatures()(
        Data(arrays["node_features"].float(), edge_index, y=arrays["node_labels"].long(), **masks)
    )
