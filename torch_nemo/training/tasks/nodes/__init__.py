"""The task of predicting a class or a quantity at each node of a graph."""

from pathlib import Path
from typing import Any

from torch_nemo.training.readers.formats import npz_names
from torch_nemo.training.table_options import DIALECT_OPTIONS
from torch_nemo.training.task import Options, Task
from torch_nemo.training.tasks.nodes.data import NAMES, GraphData
from torch_nemo.training.tasks.nodes.model import NodeModel
from torch_nemo.training.tasks.nodes.prediction import predict


def _implied_options(given: Options, saved: Options) -> dict[str, Any]:
    if given.get("data.name") or saved:
        return {}
    root = Path(str(given.get("data.root"))).expanduser()
    return {"data.name": "graph"} if given.get("data.edges") or "node_features" in npz_names(root) else {}


TASK = Task(
    subject="graphs",
    model=NodeModel,
    data=GraphData,
    data_names=NAMES,
    predict=predict,
    prediction_options=(*DIALECT_OPTIONS, "id", "edges"),
    layer_types=("graph", "dense", "linear", "residual", "dropout", "batch_norm", "layer_norm"),
    implied_options=_implied_options,
)
