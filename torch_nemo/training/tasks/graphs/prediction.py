"""Predict each of many new graphs."""

import torch

from torch_nemo.training import prediction
from torch_nemo.training.objectives import Columns
from torch_nemo.training.task import PredictionInput, Trained
from torch_nemo.training.tasks.graphs.collection import Collection, Membership

BATCH_SIZE = 256


def predict(trained: Trained, request: PredictionInput) -> Columns:
    """A row for each graph, in the order in which the table of nodes first names them."""
    tables, group = (
        prediction.read_graph_tables(trained, request),
        prediction.named_column("group", trained, request),
    )
    assert group is not None
    graphs = Membership(tables, group)
    collection = Collection(
        tables.graph(trained.schema, is_new=True), graphs.of_node, torch.zeros(len(graphs.names))
    )
    batches = torch.arange(len(graphs.names)).split(BATCH_SIZE)
    outputs = prediction.joined(
        [prediction.run_on_graph(trained.model.network, collection.take(b)) for b in batches]
    )
    return prediction.in_front(tables.nodes, group, graphs.names, prediction.output_columns(trained, outputs))
