"""The data module for whole graphs."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_nemo.training.batches import Batches, TrainingBatches
from torch_nemo.training.data_module import absolute
from torch_nemo.training.readers.graphs.facts import GraphFacts
from torch_nemo.training.readers.graphs.identifiers import Identifiers
from torch_nemo.training.readers.graphs.labelled import LabelledGraph
from torch_nemo.training.readers.graphs.tables import GraphTables, describe_edges
from torch_nemo.training.readers.tables.labelled import (
    ColumnName,
    Labelled,
    Roles,
    from_options,
    read_labelled,
)
from torch_nemo.training.readers.tables.reading import read_table
from torch_nemo.training.readers.tables.table import Dialect, warn
from torch_nemo.training.schema import Schema
from torch_nemo.training.splits import as_targets, split_in_three, strata, with_target_scale
from torch_nemo.training.table_options import with_table_options
from torch_nemo.training.tasks.graphs.collection import Collection, Membership


class _Contents(NamedTuple):
    collection: Collection
    #: The numbers of each stage's graphs.
    stages: dict[str, Tensor]
    schema: Schema


@with_table_options(edges="id target task", edge_weight="categorical ignore")
class WholeGraphData(GraphFacts):
    """Many small graphs with a label each, from a table of nodes and a table of edges.

    Args:
        name: It is always graphs.
        root: The CSV file of nodes.
        group: The nodes' column that names each node's graph.
        labels: A CSV file with a row for each graph, if the target is not a column of the nodes.
        batch_size: The graphs in a batch, in each process. The command fits it to their number.
        split: The seed that splits the graphs into those for training, validation and testing.
        directed: Whether an edge leads only from its first node to its second.
        edges: The CSV file of edges. Its first two columns are IDs, the source and then the target.
        id: The column of the nodes' IDs; by default the first.
        edge_weight: The edges' column of weights; by default the one named weight. Others are attributes.
        header: Whether the table of nodes has a header. If not, its columns are named 1, 2, 3 and so on.
    """

    has_plain_options = True
    free_options = ("batch_size",)

    def __init__(
        self,
        name: str = "graphs",
        root: str | None = None,
        group: ColumnName = None,
        labels: str | None = None,
        batch_size: int = 32,
        split: int = 0,
        directed: bool = False,
        edges: str | None = None,
        edge_weight: ColumnName = None,
        **table: Any,
    ) -> None:
        super().__init__()
        if root is None or edges is None or group is None:
            raise ValueError(
                "data.name graphs needs --data.root and --data.edges, the CSV files of nodes and edges, and "
                "--data.group, the column that names each node's graph"
            )
        root, edges, labels = absolute(root), absolute(edges), absolute(labels)
        self.save_hyperparameters(logger=False)
        self.check_options({"batch_size": 1, "split": 0}, {})

    @cached_property
    def training_graph(self) -> LabelledGraph:
        return self._contents.collection.take(self._contents.stages["train"])

    @property
    def classes(self) -> int:
        """The number of classes, or 1 for a quantity."""
        return len(self.schema.class_names or ()) or 1

    def describe(self) -> str:
        train, val, test = map(len, self._contents.stages.values())
        title = f"split {self.hparams['split']} of {Path(self.hparams['root']).name}"
        title += f", {self.schema.describe_goal()}{describe_edges(self.schema)}"
        return f"{title} ({train:,} training, {val:,} validation, {test:,} test graphs)"

    def suggested_options(self, options: Mapping[str, Any]) -> dict[str, Any]:
        """Few graphs get small batches, so that an epoch has enough steps."""
        return {"data.batch_size": min(max(len(self._contents.stages["train"]) // 24, 4), 64)}

    def train_dataloader(self) -> Batches:
        count = len(self._contents.stages["train"])
        return TrainingBatches(count, partial(self._take, "train"), self.shard, self.epoch_seed)

    def val_dataloader(self) -> Batches:
        return Batches(len(self._contents.stages["val"]), partial(self._take, "val"), self.shard)

    def test_dataloader(self) -> Batches:
        return Batches(len(self._contents.stages["test"]), partial(self._take, "test"), self.shard)

    def _take(self, stage: str, index: Tensor) -> LabelledGraph:
        return self._contents.collection.take(self._contents.stages[stage][index])

    @cached_property
    def _contents(self) -> _Contents:
        options, saved = self.hparams, self.saved_schema
        roles, dialect = from_options(Roles, options), from_options(Dialect, options)
        roles, group = replace(roles, categorical=None, ignore=None), str(options["group"])
        if options["labels"] is None:
            labelled = read_labelled(Path(options["root"]), roles, dialect, saved)
            nodes = labelled.table
        else:
            known = saved and replace(saved, columns=[])
            labelled = read_labelled(Path(options["labels"]), replace(roles, id=None), dialect, known)
            wanted = [
                *filter(None, (group, roles.id)),
                *(column.name for column in (saved or Schema()).columns),
            ]
            nodes = read_table(Path(options["root"]), wanted, dialect)
        tables = GraphTables(nodes, options)
        graphs = Membership(tables, group)
        if options["labels"] is None:
            targets = _target_of_each_graph(labelled, graphs)
        else:
            targets = np.full(len(graphs.names), np.nan)
            targets[graphs.of_node] = labelled.targets[
                Identifiers(labelled.table, group).rows_named_in(nodes, group)
            ]
        if len(missing := np.flatnonzero(np.isnan(targets))):
            warn(
                f"the graph {graphs.names[missing[0]]!r} has no target, and is left out "
                f"(graphs like it: {len(missing):,})"
            )
        known_graphs, schema = np.flatnonzero(~np.isnan(targets)), saved or labelled.schema
        parts = split_in_three(strata(targets[known_graphs], schema), options["split"])
        stages = {stage: known_graphs[part] for stage, part in parts.items()}
        if saved is None:
            training_nodes = np.flatnonzero(np.isin(graphs.of_node, stages["train"]))
            schema = tables.learn(with_target_scale(schema, targets[stages["train"]]), training_nodes)
        whole = tables.graph(schema, is_new=saved is not None)
        collection = Collection(whole, graphs.of_node, as_targets(targets, schema))
        return _Contents(
            collection, {stage: torch.from_numpy(part) for stage, part in stages.items()}, schema
        )


def _target_of_each_graph(labelled: Labelled, graphs: Membership) -> np.ndarray:
    """A graph's target may be written at one of its nodes or at all, but must be the same at each."""
    rows, targets = np.flatnonzero(~np.isnan(labelled.targets)), np.full(len(graphs.names), np.nan)
    targets[graphs.of_node[rows[::-1]]] = labelled.targets[rows[::-1]]
    if len(differing := rows[labelled.targets[rows] != targets[graphs.of_node[rows]]]):
        raise ValueError(
            f"{labelled.table.place(labelled.schema.target or '', differing[0])}: an earlier node of the "
            f"graph {graphs.names[graphs.of_node[differing[0]]]!r} has another target. To predict nodes, and "
            "not whole graphs, pass --data.name graph and no --data.group"
        )
    return targets
