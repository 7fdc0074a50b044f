"""Predict each node of a new graph."""

from torch_nemo.training import prediction
from torch_nemo.training.objectives import Columns
from torch_nemo.training.readers.graphs import arrays
from torch_nemo.training.readers.graphs.labelled import LabelledGraph
from torch_nemo.training.task import PredictionInput, Trained


def predict(trained: Trained, request: PredictionInput) -> Columns:
    """A row for each node of a table or of an ``.npz`` file, whichever the model was trained on."""
    if trained.schema.target is not None:
        tables = prediction.read_graph_tables(trained, request)
        columns = _for_graph(trained, tables.graph(trained.schema, is_new=True))
        return prediction.in_front(tables.nodes, tables.id, list(tables.nodes.cells(tables.id)), columns)
    if request.options.get("edges") or not request.path.is_file():
        raise ValueError(
            "the checkpoint was not trained on CSV files, so --input must be a graph's .npz file"
        )
    directed = trained.data_options.get("directed", False) or trained.data_options.get("name") == "chains"
    graph = arrays.read_unlabelled(request.path, directed, trained.schema)
    if (found := graph.features.shape[1]) != (expected := trained.model.hparams["features"]):
        raise ValueError(f"{request.path} has {found} features a node, and the network takes {expected}")
    return _for_graph(trained, graph)


def _for_graph(trained: Trained, graph: LabelledGraph) -> Columns:
    return prediction.output_columns(trained, prediction.run_on_graph(trained.model.network, graph))
