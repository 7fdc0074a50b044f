"""The kinds of run. Each pairs a model with a data module, and ``data.name`` chooses among them."""

from collections.abc import Collection
from typing import Any, NamedTuple

from torch_nemo.training.classifier import Classifier
from torch_nemo.training.data import ImageData
from torch_nemo.training.datasets import NAMES
from torch_nemo.training.graphs.classifier import NodeClassifier
from torch_nemo.training.graphs.data import OWN_OPTIONS, GraphData
from torch_nemo.training.learner import Learner

DataModule = ImageData | GraphData


class Task(NamedTuple):
    """The arguments of ``model`` and ``data`` are the keys of a config's groups of those names."""

    #: For messages.
    subject: str
    model: type[Learner]
    data: type[DataModule]
    data_names: Collection[str]
    #: The model's arguments that come from the data module's attributes, not from the user.
    data_facts: tuple[str, ...]


SAMPLES = Task(
    "images or tables",
    Classifier,
    ImageData,
    NAMES,
    ("input_shape", "classes", "mean", "std", "target_scale"),
)
NODES = Task("graphs", NodeClassifier, GraphData, OWN_OPTIONS, ("features", "classes"))
TASKS = (SAMPLES, NODES)


def task_for_data(name: Any) -> Task:
    """The task that has this ``data.name``."""
    for task in TASKS:
        if isinstance(name, str) and name in task.data_names:
            return task
    names = ", ".join(name for task in TASKS for name in task.data_names)
    raise ValueError(f"data.name must be one of {names}, got {name!r}")
