"""Read a graph from a table of nodes and a table of edges."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torch_nemo.nn.graph_input import GraphInput
from torch_nemo.training.readers.graphs.identifiers import Identifiers, read_ids
from torch_nemo.training.readers.graphs.labelled import LabelledGraph, scaled_weights, undirected
from torch_nemo.training.readers.tables.cells import fitting_marks, key, tidy
from torch_nemo.training.readers.tables.columns import read_numbers
from torch_nemo.training.readers.tables.features import encode, learn_column
from torch_nemo.training.readers.tables.labelled import Roles, from_options, learn_columns, listed
from torch_nemo.training.readers.tables.reading import read_positional
from torch_nemo.training.readers.tables.table import Table, warn
from torch_nemo.training.schema import Column, Schema

_WEIGHT_NAMES = ("weight", "weights", "edge_weight")
_ENDS_COME_FIRST = ". The first two columns of the edges must be the source and the target"


class GraphTables:
    """A table of nodes, with the table of edges that refers to it.

    Args:
        options: The data module's options. ``edges`` is the file of edges.
    """

    def __init__(self, nodes: Table, options: Mapping[str, Any]) -> None:
        self.nodes, self._options, self._roles = nodes, options, from_options(Roles, options)
        #: The column of the nodes' IDs.
        self.id = self._roles.id or next(iter(nodes.names.values()))
        if self.id not in nodes or key(self.id) == key(self._roles.target or ""):
            raise ValueError(
                f"{nodes.path} needs a column of IDs for the edges to refer to; name it with --data.id"
            )
        ids = set(read_ids(nodes, self.id))

        def is_an_edge(cells: list[str]) -> bool:
            return any(tidy(cell) in ids or (cell.strip() and fitting_marks(cell)) for cell in cells[:2])

        self.edges = read_positional(Path(options["edges"]), nodes.dialect, is_an_edge)
        if len(self.edges.names) < 2:
            raise ValueError(f"{self.edges.path} needs two columns of IDs, the source and then the target")
        self._ends, self._others = list(self.edges.names.values())[:2], list(self.edges.names.values())[2:]
        group = self._roles.group
        known = Identifiers(nodes, self.id, group if group and key(group) in map(key, self._others) else None)
        #: ``(2, edges)``: the rows of the nodes that each line of the file joins.
        self.listed_edges = torch.from_numpy(
            np.stack([known.rows_named_in(self.edges, end, _ENDS_COME_FIRST) for end in self._ends])
        )

    def learn(self, schema: Schema, rows: np.ndarray) -> Schema:
        """The schema with the nodes' columns, going by these rows, and with the edges' columns."""
        roles = replace(self._roles, id=self.id)
        for name in (*listed(roles.ignore), *listed(roles.categorical)):
            if name not in self.nodes and name not in self.edges:
                raise ValueError(f"neither {self.nodes.path} nor {self.edges.path} has a column {name!r}")
        weight = self._weight_column()
        unused = {
            key(name) for name in (*listed(roles.ignore), roles.group or "", weight.name if weight else "")
        }
        categorical, all_edges = set(map(key, listed(roles.categorical))), np.arange(len(self.edges))
        attributes = [
            learn_column(self.edges, name, all_edges, key(name) in categorical)
            for name in self._others
            if key(name) not in unused and len(all_edges)
        ]
        columns = learn_columns(self.nodes, roles, rows)
        return replace(
            schema, columns=columns, edge_columns=list(filter(None, attributes)), edge_weight=weight
        )

    def graph(self, schema: Schema, is_new: bool) -> LabelledGraph:
        """The graph with no labels. A node's last feature is the logarithm of one plus its degree."""
        for column in filter(None, (*schema.edge_columns, schema.edge_weight)):
            if column.name not in self.edges:
                raise ValueError(f"{self.edges.path} has no column {column.name!r}, which training had")
        attributes = encode(self.edges, schema.edge_columns, is_new) if schema.edge_columns else None
        weights = None if schema.edge_weight is None else self._weights(schema.edge_weight)
        edges = GraphInput(self.listed_edges, weights, attributes, None)
        if not self._options["directed"]:
            edges = undirected(edges, len(self.nodes))
        degrees = edges.edge_index[1].bincount(minlength=len(self.nodes)).log1p()
        features = torch.cat([encode(self.nodes, schema.columns, is_new), degrees[:, None]], 1)
        return LabelledGraph.unlabelled(features, edges)

    def _weight_column(self) -> Column | None:
        """The column that the user names, or that is named like a weight, or is third in a bare list."""
        ignored = set(map(key, listed(self._roles.ignore)))
        others = [name for name in self._others if key(name) not in ignored]
        if (name := self._options.get("edge_weight")) is None:
            bare = self.edges.dialect.header is False and len(others) == 1
            name = next((name for name in others if bare or key(name) in _WEIGHT_NAMES), None)
        elif key(str(name)) not in map(key, others):
            raise ValueError(
                f"data.edge_weight is {name!r}, but {self.edges.path} has no such column besides the source "
                "and the target"
            )
        if name is None or not len(self.edges):
            return None
        values = read_numbers(self.edges, str(name))
        known = values[~np.isnan(values)]
        if not len(known):
            return None
        return Column(str(name), fill=float(np.median(known)), span=[float(known.min()), float(known.max())])

    def _weights(self, column: Column) -> torch.Tensor:
        values = read_numbers(self.edges, column.name)
        if len(missing := np.flatnonzero(np.isnan(values))):
            warn(
                f"{self.edges.place(column.name, missing[0])}: the weight is missing, so the median of "
                f"training, {column.fill:g}, is used (rows like it: {len(missing):,})"
            )
        weights = torch.from_numpy(np.nan_to_num(values, nan=column.fill)).float()
        return scaled_weights(weights, max(map(abs, column.span or [1])))


def describe_edges(schema: Schema) -> str:
    """What the edges carry, as the end of a data set's description."""
    parts = [f"weighted by {schema.edge_weight.name!r}"] if schema.edge_weight else []
    if schema.edge_columns:
        parts.append(f"with the attributes {', '.join(repr(column.name) for column in schema.edge_columns)}")
    return f", edges {' and '.join(parts)}" if parts else ""
