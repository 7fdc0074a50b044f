"""Labelled nodes from two CSV files."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torch_nemo.training.readers.graphs.labelled import LabelledGraph
from torch_nemo.training.readers.graphs.tables import GraphTables
from torch_nemo.training.readers.tables.labelled import Roles, from_options, read_labelled
from torch_nemo.training.readers.tables.table import Dialect
from torch_nemo.training.schema import Schema
from torch_nemo.training.splits import as_targets, split_in_three, strata, with_target_scale


def load_tables(options: Mapping[str, Any], saved: Schema | None) -> tuple[dict[str, LabelledGraph], Schema]:
    """Each stage's graph, and the schema. A node with no label passes messages, but is in no stage."""
    # These two options may name columns of the edges.
    roles = replace(from_options(Roles, options), categorical=None, ignore=None)
    dialect = from_options(Dialect, options)
    nodes, targets, schema = read_labelled(Path(options["root"]), roles, dialect, saved)
    tables, labelled = GraphTables(nodes, options), np.flatnonzero(~np.isnan(targets))
    parts = split_in_three(strata(targets[labelled], schema), options["split"])
    if saved is None:
        # Training sees the features of all nodes, so all of them shape the columns.
        schema = tables.learn(
            with_target_scale(schema, targets[labelled[parts["train"]]]), np.arange(len(nodes))
        )
    graph = tables.graph(schema, is_new=saved is not None)._replace(labels=as_targets(targets, schema))
    masks = {stage: np.isin(np.arange(len(nodes)), labelled[part]) for stage, part in parts.items()}
    return {stage: graph._replace(mask=torch.from_numpy(mask)) for stage, mask in masks.items()}, schema
