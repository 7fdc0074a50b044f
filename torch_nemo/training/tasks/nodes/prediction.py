"""Predict each node of a new graph."""

from typing import TYPE_CHECKING

import torch

from torch_nemo.training import prediction
from torch_nemo.training.objectives import Columns
from torch_nemo.training.readers.graphs import arrays
from torch_nemo.training.readers.graphs.labelled import LabelledGraph
from torch_nemo.training.task import PredictionInput

if TYPE_CHECKING:
    from torch_nemo.training.saved_run import SavedRun


def predict(saved: "SavedRun", request: PredictionInput) -> Columns:
    """A row for each node of a table or of an ``.npz`` file, whichever the model was trained on."""
    if saved.schema.target is not None:
        tables = prediction.read_graph_tables(saved, request)
        columns = _for_graph(saved, tables.graph(saved.schema, is_new=True))
        return prediction.in_front(tables.nodes, tables.id, list(tables.nodes.cells(tables.id)), columns)
    if request.options.get("edges") or not request.path.is_file():
        raise ValueError(f"{saved.path} was not trained on CSV files, so --input must be a graph's .npz file")
    directed = saved.data_options.get("directed", False) or saved.data_options.get("name") == "chains"
    graph = arrays.read_unlabelled(request.path, directed, saved.schema)
    if (found := graph.features.shape[1]) != (expected := saved.model_options["features"]):
        raise ValueError(f"{request.path} has {found} features a node, and the network takes {expected}")
    return _for_graph(saved, graph)


def _for_graph(saved: "SavedRun", graph: LabelledGraph) -> Columns:
    model = saved.model(least_dtype=torch.float32)
    return prediction.output_columns(model, prediction.run_on_graph(model.network, graph), saved)
