"""Predict each of many new graphs."""

from typing import TYPE_CHECKING

import torch

from torch_nemo.training import prediction
from torch_nemo.training.objectives import Columns
from torch_nemo.training.task import PredictionInput
from torch_nemo.training.tasks.graphs.collection import Collection, Membership

if TYPE_CHECKING:
    from torch_nemo.training.saved_run import SavedRun

BATCH_SIZE = 256


def predict(saved: "SavedRun", request: PredictionInput) -> Columns:
    """A row for each graph, in the order in which the table of nodes first names them."""
    tables, group = (
        prediction.read_graph_tables(saved, request),
        prediction.named_column("group", saved, request),
    )
    assert group is not None
    graphs, model = Membership(tables, group), saved.model(least_dtype=torch.float32)
    collection = Collection(
        tables.graph(saved.schema, is_new=True), graphs.of_node, torch.zeros(len(graphs.names))
    )
    batches = torch.arange(len(graphs.names)).split(BATCH_SIZE)
    outputs = prediction.joined([prediction.run_on_graph(model.network, collection.take(b)) for b in batches])
    return prediction.in_front(
        tables.nodes, group, graphs.names, prediction.output_columns(model, outputs, saved)
    )
