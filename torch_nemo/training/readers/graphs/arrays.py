"""Read a graph from the arrays of an ``.npz`` file."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from torch_nemo.nn.graph_input import GraphInput
from torch_nemo.training.readers.arrays import MAX_CLASSES
from torch_nemo.training.readers.formats import npz_names, read_npz
from torch_nemo.training.readers.graphs.labelled import STAGES, LabelledGraph, scaled_weights, undirected
from torch_nemo.training.readers.tables.columns import FEW_VALUES
from torch_nemo.training.readers.tables.table import warn
from torch_nemo.training.readers.tables.targets import Goal, is_quantity
from torch_nemo.training.schema import Column, Schema
from torch_nemo.training.splits import as_targets, with_target_scale

ARRAYS = ("node_features", "node_labels", "edges", *(f"{stage}_masks" for stage in STAGES))
_OPTIONAL = ("edge_weight", "edge_attr")


def read_graph(
    path: Path, split: int, directed: bool, goal: Goal, saved: Schema | None
) -> tuple[dict[str, LabelledGraph], Schema]:
    """The graph in a file, with each stage's mask from one of its splits, and the schema that reads it."""
    if not path.is_file():
        raise FileNotFoundError(f"{path} is not a file; with data.name graph, data.root is the file of nodes")
    x, y, edges, *all_masks = read_npz(path, ARRAYS)
    schema = _edge_schema(path) if saved is None else saved
    graph = _graph(path, x, edges, directed, schema)
    try:
        masks = _masks(dict(zip(STAGES, all_masks, strict=True)), len(x), split)
        used = np.logical_or.reduce(list(masks.values()))
        labels = _labels(y, used)
        if saved is None and _is_regression(labels[used], goal, path):
            schema = with_target_scale(schema, labels[masks["train"]])
        if not schema.is_regression:
            _check_classes(labels)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from error
    graph = graph._replace(labels=as_targets(labels, schema))
    return {stage: graph._replace(mask=torch.from_numpy(mask)) for stage, mask in masks.items()}, schema


def read_unlabelled(path: Path, directed: bool, schema: Schema) -> LabelledGraph:
    """The graph in a file that needs neither labels nor masks."""
    x, edges = read_npz(path, ("node_features", "edges"))
    return _graph(path, x, edges, directed, schema)


def _edge_schema(path: Path) -> Schema:
    """A schema that says which of the optional arrays the file has."""
    names = [name for name in _OPTIONAL if name in npz_names(path)]
    arrays, schema = dict(zip(names, read_npz(path, names), strict=True)), Schema()
    if "edge_weight" in arrays:
        largest = float(np.abs(arrays["edge_weight"].astype(float)).max(initial=0))
        schema = replace(schema, edge_weight=Column("edge_weight", span=[-largest, largest]))
    return replace(schema, edge_columns=[Column("edge_attr")]) if "edge_attr" in arrays else schema


def _graph(path: Path, x: np.ndarray, edges: np.ndarray, directed: bool, schema: Schema) -> LabelledGraph:
    names = [
        name for name, used in zip(_OPTIONAL, (schema.edge_weight, schema.edge_columns), strict=True) if used
    ]
    arrays = dict(zip(names, read_npz(path, names), strict=True))
    try:
        if x.size == 0:
            raise ValueError(f"node_features must have the shape (nodes, features), got {x.shape}")
        features, edge_index = _matrix("node_features", x, "nodes"), _edge_index(edges, len(x))
        values = {name: _matrix(name, array, "edges") for name, array in arrays.items()}
        for name, matrix in values.items():
            if len(matrix) != edge_index.shape[1] or (name == "edge_weight" and matrix.shape[1] != 1):
                raise ValueError(
                    f"{name} needs an entry for each of {len(edges):,} edges, got {arrays[name].shape}"
                )
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from error
    weight = None
    if schema.edge_weight is not None:
        weight = scaled_weights(values["edge_weight"][:, 0], max(schema.edge_weight.span or [1]))
    given = GraphInput(edge_index, weight, values.get("edge_attr"), None)
    return LabelledGraph.unlabelled(features, given if directed else undirected(given, len(x)))


def _matrix(name: str, values: np.ndarray, rows: str) -> Tensor:
    if values.ndim not in (1, 2):
        raise ValueError(f"{name} must have the shape ({rows}, features), got {values.shape}")
    with np.errstate(over="ignore"):
        values = np.ascontiguousarray(values if values.ndim == 2 else values[:, None], np.float32)
    if not np.isfinite(values).all():
        raise ValueError(f"{name} holds NaN or infinity, or a number too large for float32")
    return torch.from_numpy(values)


def _edge_index(edges: np.ndarray, nodes: int) -> Tensor:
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
    return torch.from_numpy(np.ascontiguousarray(edges.T, np.int64))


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


def _labels(y: np.ndarray, used: np.ndarray) -> np.ndarray:
    """The labels in float64. A node outside every mask may have any label, such as -1 or NaN, and gets 0."""
    if y.shape not in (used.shape, (*used.shape, 1)):
        raise ValueError(f"node_labels must hold one label for each of {len(used):,} nodes, got {y.shape}")
    labels = np.where(used, y.ravel(), 0).astype(np.float64)
    if not np.isfinite(labels).all():
        node = (~np.isfinite(labels)).argmax()
        raise ValueError(f"node_labels must be finite at the nodes in a mask; node {node} has {labels[node]}")
    return labels


def _is_regression(labels: np.ndarray, goal: Goal, path: Path) -> bool:
    """Labels that use every number from 0 on are classes, however many there are."""
    if goal != "auto":
        return goal == "regression"
    distinct = np.unique(labels)
    if not np.array_equal(distinct, np.arange(len(distinct))):
        return is_quantity(labels, f"{path}: node_labels")
    if len(distinct) > FEW_VALUES:
        warn(
            f"{path}: node_labels has {len(distinct):,} different whole numbers, which are taken for "
            "classes; say which they are with --data.task classification or regression"
        )
    return False


def _check_classes(labels: np.ndarray) -> None:
    if (wrong := _outside(labels, MAX_CLASSES)).any():
        raise ValueError(
            f"node_labels must be whole numbers from 0 to {MAX_CLASSES - 1:,} at the nodes in a mask; "
            f"node {wrong.argmax()} has {labels[wrong][0]:g}"
        )


def _outside(values: np.ndarray, end: int) -> np.ndarray:
    """Where the values are not whole numbers from 0 to ``end - 1``."""
    values = values.astype(np.float64)
    return ~((values >= 0) & (values < end) & (values == values.round()))
