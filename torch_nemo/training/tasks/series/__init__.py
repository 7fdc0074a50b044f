"""The task of simulating a system's outputs over time from its inputs."""

from typing import Any

from torch_nemo.training.table_options import DIALECT_OPTIONS
from torch_nemo.training.task import Options, Task
from torch_nemo.training.tasks.series.data import SeriesData
from torch_nemo.training.tasks.series.model import SeriesModel
from torch_nemo.training.tasks.series.prediction import bound_noise, for_export, predict


def _implied_options(given: Options, saved: Options) -> dict[str, Any]:
    is_mine = given.get("data.time") is not None and not (given.get("data.name") or saved)
    return {"data.name": "series"} if is_mine else {}


TASK = Task(
    subject="time series",
    model=SeriesModel,
    data=SeriesData,
    data_names=("series",),
    predict=predict,
    prediction_options=(*DIALECT_OPTIONS, "group"),
    layer_types=("rnn", "linear", "dense", "residual", "dropout", "layer_norm"),
    implied_options=_implied_options,
    for_export=for_export,
    bound_noise=bound_noise,
)
