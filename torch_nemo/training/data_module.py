"""What every task's data module shares."""

import inspect
import os
import warnings
from collections.abc import Collection, Mapping
from types import SimpleNamespace
from typing import Any, ClassVar, Literal, get_args, get_origin

import torch
from lightning.pytorch import LightningDataModule, Trainer

from torch_nemo.errors import check_choice
from torch_nemo.training.batches import Shard
from torch_nemo.training.schema import Schema


class TaskData(LightningDataModule):
    """A data set that is held in memory, and read on first use.

    A subclass saves its arguments as hyperparameters, with ``name`` among them. It defines :meth:`describe`,
    the three loaders, and an attribute for each of its model's ``data_facts``.
    """

    #: A class that sets this takes only plain values, so a checkpoint may hold them. It is not inherited.
    has_plain_options: ClassVar[bool]
    #: The options that change neither the training data nor the validation data.
    free_options: ClassVar[tuple[str, ...]] = ()
    #: A checkpoint's schema. If it is set before first use, the files are read as they were in training.
    saved_schema: Schema | None = None
    #: A subclass makes these on first use: what it has read, with a ``schema``, and its inputs' ``Moments``.
    _contents: Any = SimpleNamespace(schema=Schema())
    _moments: Any

    @property
    def name(self) -> str:  # type: ignore[override]
        return self.hparams["name"]

    @property
    def batch_size(self) -> int:
        return self.hparams["batch_size"]

    @batch_size.setter
    def batch_size(self, size: int) -> None:
        self.hparams["batch_size"] = size

    @property
    def schema(self) -> Schema:
        """The names of the columns and classes, and how files become inputs."""
        return self._contents.schema

    @property
    def mean(self) -> list[float]:
        """What the network subtracts from each channel of its inputs."""
        return self._moments.mean

    @property
    def std(self) -> list[float]:
        """What the network then divides each channel by."""
        return self._moments.std

    @property
    def target_scale(self) -> list[float] | None:
        """For a quantity, its mean and standard deviation in training."""
        scale = self.schema.target_scale
        return scale.packed() if scale else None

    def describe(self) -> str:
        """One line that says which data this is."""
        raise NotImplementedError(f"{type(self).__name__} must define describe")

    def details(self) -> list[str]:
        """Further lines on how the data was read, which a run prints."""
        return []

    def suggested_options(self, options: Mapping[str, Any]) -> dict[str, Any]:
        """Better defaults for this data, by their dotted names. ``options`` are the model's so far."""
        return {}

    def required_options(self) -> dict[str, Any]:
        """Options that must have these values for this data, whatever the user says."""
        return {}

    def setup(self, stage: str) -> None:
        if self.trainer and not len(self.val_dataloader()):
            self.trainer.limit_val_batches = 0

    @property
    def shard(self) -> Shard:
        """This process's share of each batch."""
        rank, processes = (self.trainer.global_rank, self.trainer.world_size) if self.trainer else (0, 1)
        return Shard(self.batch_size, rank, processes)

    def epoch_seed(self) -> int:
        """Under a trainer, a function of the run's seed and the epoch, so that resuming changes no batch."""
        if self.trainer is None:
            return int(torch.randint(2**31, ()))
        repeats_batches = self.trainer.overfit_batches  # type: ignore[attr-defined]
        epoch = 0 if repeats_batches else self.trainer.current_epoch
        return hash((torch.initial_seed(), epoch)) % 2**31

    def check_options(self, least: Mapping[str, int], used_by: Mapping[str, Collection[str]]) -> None:
        """Check the choices and each count's ``least`` value, and warn of options that have no effect.

        ``used_by`` lists the options that only some data sets use, with the names of those.
        """
        for key, parameter in inspect.signature(type(self)).parameters.items():
            value = self.hparams.get(key, parameter.default)
            if get_origin(parameter.annotation) is Literal:
                check_choice(f"data.{key}", value, get_args(parameter.annotation))
            if key in least and value is not None and not least[key] <= value < 2**30:
                raise ValueError(f"data.{key} must be at least {least[key]} and below 2^30, got {value}")
            if key in used_by and self.name not in used_by[key] and value != parameter.default:
                warnings.warn(f"data.{key} is not used, since data.name is {self.name}", stacklevel=3)


def absolute(path: str | None) -> Any:
    """A path in the form that a checkpoint keeps, so that it can be used from another folder."""
    return path and os.path.abspath(os.path.expanduser(path))


def resumes_on_same_data(trainer: Trainer, checkpoint: Mapping[str, Any]) -> bool:
    """Whether a run trains and validates on what the checkpoint did. A user's own data is taken to."""
    data, saved = getattr(trainer, "datamodule", None), checkpoint.get("datamodule_hyper_parameters")
    if not isinstance(data, TaskData) or saved is None:
        return True
    return all(data.hparams.get(key) == value for key, value in saved.items() if key not in data.free_options)
