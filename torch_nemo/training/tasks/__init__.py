"""The kinds of run. Each has a folder with its model, data and prediction, and a line in ``TASKS``."""

from typing import Any

from torch_nemo.training.task import Options, Task
from torch_nemo.training.tasks import graphs, nodes, samples, series

#: The first is the default. Of the tasks that recognise a file, the last gets it.
TASKS = [
    samples.TASK,
    nodes.TASK,
    graphs.TASK,
    series.TASK,
]


def task_named(name: Any) -> Task:
    """The task that a checkpoint names."""
    for task in TASKS:
        if task.model.task_name == name:
            return task
    raise ValueError(
        f"the checkpoint is of a task that this release does not know, {name!r}; upgrade torch-nemo"
    )


def task_for_data(name: Any) -> Task:
    """The task that has this ``data.name``."""
    for task in TASKS:
        if name in task.data_names:
            return task
    names = ", ".join(name for task in TASKS for name in task.data_names)
    raise ValueError(f"data.name must be one of {names}, got {name!r}")


def task_for_options(given: Options) -> Task:
    """The task of ``data.name``, or else the one that recognises the data that the other options name."""
    if given.get("data.name") is not None:
        return task_for_data(given["data.name"])
    return next((task for task in TASKS[:0:-1] if "data.name" in task.implied_options(given, {})), TASKS[0])
