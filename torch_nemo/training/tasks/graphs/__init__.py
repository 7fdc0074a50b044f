"""The task of predicting a class or a quantity for each of many whole graphs."""

from typing import Any

from torch_nemo.training.table_options import DIALECT_OPTIONS
from torch_nemo.training.task import Options, Task
from torch_nemo.training.tasks.graphs.data import WholeGraphData
from torch_nemo.training.tasks.graphs.model import WholeGraphModel
from torch_nemo.training.tasks.graphs.prediction import predict


def _implied_options(given: Options, saved: Options) -> dict[str, Any]:
    is_mine = given.get("data.edges") and given.get("data.group") is not None
    return {"data.name": "graphs"} if is_mine and not (given.get("data.name") or saved) else {}


TASK = Task(
    subject="whole graphs",
    model=WholeGraphModel,
    data=WholeGraphData,
    data_names=("graphs",),
    predict=predict,
    prediction_options=(*DIALECT_OPTIONS, "id", "edges", "group"),
    layer_types=("graph", "pool", "dense", "linear", "residual", "dropout", "batch_norm", "layer_norm"),
    implied_options=_implied_options,
)
