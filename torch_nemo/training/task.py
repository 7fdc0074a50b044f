"""What a kind of run consists of. ``tasks/`` has a folder for each kind, and the list of them."""

import inspect
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from lightning.pytorch import LightningDataModule
from torch import Tensor, nn

from torch_nemo.training.data_module import TaskData
from torch_nemo.training.learner import Learner
from torch_nemo.training.objectives import Columns
from torch_nemo.training.schema import Schema

#: Options by their dotted names, such as ``data.root``.
Options = Mapping[str, Any]


class Trained(NamedTuple):
    """A trained model in eval mode and at least float32, and how its data was read."""

    model: Any
    schema: Schema
    #: The arguments of the data module. There are none if that was a user's own.
    data_options: Options


class PredictionInput(NamedTuple):
    """What ``torch-nemo predict`` is asked for."""

    path: Path
    #: The data options that the user gave, by their names in the data module.
    options: Mapping[str, Any]
    #: The radius in which each label is to be certified, if any.
    epsilon: float | None = None


class Exportable(NamedTuple):
    """What ``torch-nemo export`` writes."""

    network: nn.Module
    #: An input of the right shape.
    example: Tensor
    #: Plain values for the file's metadata, beside the schema's.
    facts: Mapping[str, Any] = {}
    #: Whether a recurrent network's file takes the time steps as an input.
    takes_dt: bool = False


class NoiseBounds(NamedTuple):
    """What ``torch-nemo certify`` reports of a recurrent model."""

    #: How far each output can move, by its name.
    bounds: dict[str, float]
    #: What the reader should know of them.
    note: str


class Task(NamedTuple):
    """A kind of run. The arguments of ``model`` and ``data`` are the keys of those groups in a config."""

    #: What the task works on, for messages.
    subject: str
    model: type[Learner]
    data: type[TaskData]
    #: The values of ``data.name`` that choose this task.
    data_names: tuple[str, ...]
    #: Gives the table that ``predict`` writes.
    predict: Callable[[Trained, PredictionInput], Columns]
    #: The data options that ``predict`` takes.
    prediction_options: tuple[str, ...] = ()
    #: The types of ``model.layers`` that the help lists.
    layer_types: tuple[str, ...] = ()
    #: From the options that the user gave and those of a checkpoint, the further ones that they imply.
    #: A task that recognises its kind of file gives ``data.name``.
    implied_options: Callable[[Options, Options], dict[str, Any]] = lambda given, saved: {}
    #: Works out the model's facts from a data module of the user's own; None if the task takes none.
    inspect_module: Callable[[LightningDataModule], Any] | None = None
    #: Gives what ``export`` writes; None if there is no export.
    for_export: Callable[[Trained], Exportable] | None = None
    #: For ``certify``, how far each output can move under input noise of a size; None if that is not proved.
    bound_noise: Callable[[Trained, float], NoiseBounds] | None = None
    #: Whether the data has ``splits`` of separate samples, which ``certify`` and ``convergence`` need.
    has_samples: bool = False

    @property
    def takes_own_model(self) -> bool:
        """Whether the model takes a user's ``module`` in the place of its layers."""
        return "module" in inspect.signature(self.model).parameters
