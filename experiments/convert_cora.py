"""Download Cora with PyTorch Geometric, and write it in the layout that ``--data.name graph`` reads."""

import argparse
from pathlib import Path

import numpy as np
from torch_geometric.data import Data
from torch_geometric.datasets import Planetoid


def write(graph: Data, path: Path) -> None:
    """Save an undirected graph that has one split."""
    sources, targets = graph.edge_index
    np.savez_compressed(
        path,
        node_features=graph.x,
        node_labels=graph.y,
        edges=graph.edge_index[:, sources <= targets].T,
        **{f"{stage}_masks": graph[f"{stage}_mask"][None] for stage in ("train", "val", "test")},
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--folder", type=Path, default="data")
    folder = parser.parse_args().folder
    write(Planetoid(str(folder), "Cora")[0], folder / "cora.npz")
    print(f"Wrote {folder / 'cora.npz'}")
