"""The task of images and tables, whose samples are independent of each other."""

from pathlib import Path
from typing import Any

from torch_nemo.training.readers.datasets import NAMES, SAMPLE_NAME
from torch_nemo.training.table_options import DIALECT_OPTIONS
from torch_nemo.training.task import Options, Task
from torch_nemo.training.tasks.samples.data import SampleData
from torch_nemo.training.tasks.samples.model import SampleModel
from torch_nemo.training.tasks.samples.own_module import OwnModuleFacts
from torch_nemo.training.tasks.samples.prediction import for_export, predict


def _implied_options(given: Options, saved: Options) -> dict[str, Any]:
    """The bundled sample has no root, so a root that is given with no name means other data."""
    if (given.get("data.name") or saved.get("data.name", SAMPLE_NAME)) != SAMPLE_NAME:
        return {}
    root = given.get("data.root")
    if root in (None, "data"):
        return {"data.root": "data"} if saved.get("data.root") else {}
    return {} if given.get("data.name") else {"data.name": _name_for(str(root), given)}


def _name_for(root: str, given: Options) -> str:
    path = Path(root).expanduser()
    if path.suffix.lower() in (".csv", ".tsv", ".txt") or given.get("data.target") is not None:
        return "csv"
    if path.suffix.lower() == ".npz" or path.is_file():
        return "npz"
    names = ", ".join(name for name in NAMES if name != SAMPLE_NAME)
    raise ValueError(f"data.root is {root}, but data.name does not say what is there; pass one of {names}")


TASK = Task(
    subject="images or tables",
    model=SampleModel,
    data=SampleData,
    data_names=NAMES,
    predict=predict,
    prediction_options=(*DIALECT_OPTIONS, "id"),
    layer_types=(
        "dense",
        "conv",
        "linear",
        "dropout",
        "batch_norm",
        "layer_norm",
        "clamp",
        "avg_pool",
        "max_pool",
    ),
    implied_options=_implied_options,
    inspect_module=OwnModuleFacts,
    for_export=for_export,
    has_samples=True,
)
