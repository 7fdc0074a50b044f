"""A graph with labelled nodes, and the reader of its ``.npz`` file."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_nemo.training.arrays import MAX_CLASSES
from torch_nemo.training.formats import read_npz

STAGES = ("train", "val", "test")
ARRAYS = ("node_features", "node_labels", "edges", *(f"{stage}_masks" for stage in STAGES))


class LabelledGraph(NamedTuple):
    """What one stage sees: a whole graph, or several side by side, and the nodes whose labels count."""

    #: ``(nodes, features)``.
    features: Tensor
    #: ``(2, edges)``, sources then targets.
    edge_index: Tensor
    #: ``(nodes,)``. Only those under the mask have a meaning.
    labels: Tensor
    mask: Tensor
    #: Each node's graph, if there are several.
    batch: Tensor | None = None


def both_ways(edge_index: Tensor) -> Tensor:
    """Each edge and its reverse. A loop is its own reverse."""
    return torch.cat([edge_index, edge_index[:, edge_index[0] != edge_index[1]].flip(0)], 1)


def read_graph(path: Path, split: int, directed: bool) -> dict[str, LabelledGraph]:
    """The graph in a file, with each stage's mask from one of its splits."""
    if not path.is_file():
        raise FileNotFoundError(f"{path} is not a file; with data.name graph, data.root is the .npz file")
    x, y, edges, *all_masks = read_npz(path, ARRAYS)
    try:
        features = _features(x)
        edge_index = _edge_index(edges, len(x), directed)
        masks = _masks(dict(zip(STAGES, all_masks, strict=True)), len(x), split)
        labels = _labels(y, np.logical_or.reduce(list(masks.values())))
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from error
    return {
        stage: LabelledGraph(features, edge_index, labels, torch.from_numpy(mask))
        for stage, mask in masks.items()
    }


def read_unlabelled(path: Path, directed: bool) -> tuple[Tensor, Tensor]:
    """The nodes' features and the ``edge_index`` of a file that needs neither labels nor masks."""
    x, edges = read_npz(path, ("node_features", "edges"))
    try:
        return _features(x), _edge_index(edges, len(x), directed)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from error


def _features(x: np.ndarray) -> Tensor:
    if x.ndim not in (1, 2) or x.size == 0:
        raise ValueError(f"node_features must have the shape (nodes, features), got {x.shape}")
    with np.errstate(over="ignore"):
        x = np.ascontiguousarray(x.reshape(len(x), -1), np.float32)
    if not np.isfinite(x).all():
        raise ValueError("node_features holds NaN or infinity, or a number too large for float32")
    return torch.from_numpy(x)


def _edge_index(edges: np.ndarray, nodes: int, directed: bool) -> Tensor:
    if edges.size == 0:
        return torch.zeros(2, 0, dtype=torch.int64)
    if edges.ndim != 2 or edges.shape[1] != 2:
        hint = "; save the transpose of an edge_index" if edges.ndim == 2 and len(edges) == 2 else ""
        raise ValueError(f"edges must have the shape (edges, 2), got {edges.shape}{hint}")
    if (wrong := _outside(edges, nodes)).any():
        raise ValueError(
            f"edges must name nodes from 0 to {nodes - 1:,}, since node_features has {nodes:,} rows; "
            f"got {edges[wrong][0]}"
        )
    edge_index = torch.from_numpy(np.ascontiguousarray(edges.T, np.int64))
    if directed:
        return edge_index
    # A file may list some edges both ways and others once. Each must count alike.
    sources, targets = both_ways(edge_index)
    pairs = (sources * nodes + targets).unique()
    return torch.stack([pairs // nodes, pairs % nodes])


def _masks(given: dict[str, np.ndarray], nodes: int, split: int) -> dict[str, np.ndarray]:
    masks = {}
    for stage, rows in given.items():
        if rows.ndim not in (1, 2) or rows.shape[-1] != nodes:
            raise ValueError(f"{stage}_masks must have the shape (splits, {nodes}), got {rows.shape}")
        if _outside(rows, 2).any():
            raise ValueError(f"{stage}_masks must hold true or false for each node, not nodes' numbers")
        rows = np.atleast_2d(rows)
        if split >= len(rows):
            raise ValueError(f"data.split is {split}, but {stage}_masks has {len(rows)}, counted from 0")
        masks[stage] = rows[split] != 0
        if stage != "val" and not masks[stage].any():
            raise ValueError(f"split {split} of {stage}_masks holds no node")
    if (shared := np.sum(list(masks.values()), 0) > 1).any():
        node = shared.argmax()
        names = " and ".join(f"{stage}_masks" for stage, mask in masks.items() if mask[node])
        raise ValueError(f"in split {split}, node {node} is in {names}; they must not overlap")
    return masks


def _labels(y: np.ndarray, used: np.ndarray) -> Tensor:
    """A node outside every mask may have any label, such as -1 or NaN."""
    if y.shape not in (used.shape, (*used.shape, 1)):
        raise ValueError(f"node_labels must hold one class for each of {len(used):,} nodes, got {y.shape}")
    y = y.ravel()
    wrong = _outside(y, MAX_CLASSES)
    if (wrong & used).any():
        node = (wrong & used).argmax()
        raise ValueError(
            f"node_labels must be whole numbers from 0 to {MAX_CLASSES - 1:,} at the nodes in a mask; "
            f"node {node} has {y[node]}"
        )
    return torch.from_numpy(np.where(wrong | ~used, 0, y).astype(np.int64))


def _outside(values: np.ndarray, end: int) -> np.ndarray:
    """Where the values are not whole numbers from 0 to ``end - 1``."""
    values = values.astype(np.float64)
    return ~((values >= 0) & (values < end) & (values == values.round()))
