"""A checkpoint, opened once. It holds tensors and plain values, and no class that it names is built."""

import inspect
import io
import os
from collections.abc import Collection
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

import torch

from torch_nemo.training.data_module import TaskData
from torch_nemo.training.learner import FORMAT, FORMAT_KEY, MODULE_KEY, SCHEMA_KEY, TASK_KEY, Learner
from torch_nemo.training.migrations import upgraded
from torch_nemo.training.networks.building import complete
from torch_nemo.training.networks.own_solvers import without_own_solvers
from torch_nemo.training.readers.tables.table import warn
from torch_nemo.training.runs.folders import DEFAULT_ROOT, find_checkpoint
from torch_nemo.training.runs.recorder import CLASSES, RUN_OPTIONS, RUN_OPTIONS_KEY
from torch_nemo.training.schema import Schema, TargetScale
from torch_nemo.training.task import Trained
from torch_nemo.training.tasks import task_named


def load_model(path: str | os.PathLike[str], module: torch.nn.Module | None = None) -> Any:
    """The trained network in a checkpoint, on the CPU and in eval mode. Loading runs no code from the file.

    For images and tables, it is an ``nn.Sequential`` that maps raw inputs ``(N, *input_shape)`` to logits,
    or to a quantity. The inputs are an image's pixels in [0, 1], or a table's values as its schema encodes
    them. For graphs, it is a module that takes the nodes' features and an ``edge_index``. For a time series,
    it is an :class:`RNNStack` from raw inputs ``(length, batch, features)`` to the targets. That starts from
    a state of zeros and knows nothing of columns or times, so its outputs are not those of ``predict``.
    :func:`torch_nemo.series.load` gives a system whose outputs are.

    A solver that the run named by its ``class_path`` is replaced by ``auto``, with a warning.

    Args:
        path: A checkpoint, a run's folder, or ``"last"`` for the newest run in ``runs``.
        module: If the run trained a module of your own, a new one of those. It gets the weights.

    >>> from torch_nemo.cli import main
    >>> _ = main(["fit", "--trainer.max_steps=1"])  # doctest: +ELLIPSIS
    Data: ...
    >>> load_model("runs/last.ckpt")(torch.rand(2, 1, 28, 28)).shape
    torch.Size([2, 10])
    """
    saved = SavedRun(find_checkpoint(os.fspath(path), Path(DEFAULT_ROOT)))
    saved.announce_offsets()
    return saved.model(module=module).network


class SavedRun:
    """What a checkpoint knows of its run: the task, the options, the schema and the weights.

    If the file's ``content`` is given, ``path`` only names it in messages.
    """

    def __init__(self, path: str | os.PathLike[str], content: bytes | None = None) -> None:
        self.path = Path(path)
        self._content = _read(self.path, content)
        self.task = task_named(self._content.get(TASK_KEY))
        #: The arguments of the model, with those that it took from its data.
        self.model_options: dict[str, Any] = self._content["hyper_parameters"]
        #: The arguments of the data module. There are none if that was a user's own.
        self.data_options: dict[str, Any] = self._content.get("datamodule_hyper_parameters", {})
        for settings, owner in ((self.model_options, self.task.model), (self.data_options, self.task.data)):
            if unknown := settings.keys() - inspect.signature(owner).parameters.keys():
                raise ValueError(f"{path} holds settings that this release does not know: {sorted(unknown)}")
        #: The solvers that name a class. In ``model_options``, ``auto`` stands in their places.
        layers, self.own_solvers = without_own_solvers(complete(self.model_options.get("layers", [])))
        if "layers" in self.model_options:
            self.model_options["layers"] = layers

    @cached_property
    def schema(self) -> Schema:
        """The columns, the classes and the preprocessing."""
        try:
            schema = Schema.from_plain(self._content.get(SCHEMA_KEY, {}))
        except (TypeError, AttributeError) as error:
            raise ValueError(f"the checkpoint's description of its data is damaged: {error}") from error
        # A user's own data module leaves no schema, but the model knows this much.
        return replace(schema, target_scale=TargetScale.unpacked(self.model_options.get("target_scale")))

    @cached_property
    def options(self) -> dict[str, Any]:
        """The command-line options that the checkpoint remembers, by their dotted names."""
        run, others = self._content.get(RUN_OPTIONS_KEY, {}), (*self.task.model.data_facts, "layers")
        options = {
            **{f"model.{key}": value for key, value in self.model_options.items() if key not in others},
            **{f"data.{key}": value for key, value in self.data_options.items()},
            **{key: run[key] for key in RUN_OPTIONS if key in run},
        }
        for key, value in options.items():
            if not isinstance(value, int | float | str | None):
                raise ValueError(f"{self.path} holds an invalid option {key}")
        return {**options, "model.layers": self.model_options.get("layers", [])}

    @property
    def classes(self) -> dict[str, dict[str, Any]]:
        """The ``{class_path, init_args}`` of the run's own ``model``, ``optimizer`` and ``lr_scheduler``."""
        classes = self._content.get(RUN_OPTIONS_KEY, {}).get(CLASSES, {})
        if not (isinstance(classes, dict) and all(isinstance(each, dict) for each in classes.values())):
            raise ValueError(f"{self.path} holds an invalid option {CLASSES}")
        return classes

    def check_module(self, is_given: bool) -> None:
        """A user's own module must be given if the run trained one, and only then."""
        facts = self._content.get(MODULE_KEY)
        if is_given and not facts:
            raise ValueError(f"{self.path} was trained with model.layers, and not with a module of your own")
        if facts and not is_given:
            name = self.classes.get("model", facts).get("class_path")
            raise ValueError(
                f"{self.path} was trained with {name}, and a checkpoint builds no class. Name it again with "
                f"--model.class_path {name}, or pass the run's config.yaml to --config. In Python, pass a "
                "new one to load_model as module="
            )

    def model(
        self,
        least_dtype: torch.dtype | None = None,
        named_again: Collection[str] = (),
        module: torch.nn.Module | None = None,
    ) -> Learner:
        """The model with its weights, in eval mode. ``least_dtype`` widens weights that are narrower.

        Each replaced solver gets a note, unless the user has ``named_again`` its classes.
        """
        self.check_module(is_given=module is not None)
        own = {} if module is None else {"module": module}
        for solver in self.own_solvers:
            if not set(solver.classes) <= set(named_again):
                solver.note_replacement()
        try:
            with torch.random.fork_rng(devices=[]):
                model = self.task.model(**self.model_options | own)
            weights = self._content["state_dict"]
            *_, (head, _) = model.named_parameters()
            dtype = weights[head].dtype
            model.to(torch.promote_types(dtype, least_dtype or dtype))
            model.load_state_dict(weights)
        except (KeyError, TypeError, RuntimeError) as error:
            raise ValueError(f"{self.path} does not match the network that it describes: {error}") from error
        return model.eval()

    def announce_offsets(self) -> None:
        """Tell the user of a bare network what ``predict`` does around it."""
        if offsets := self.schema.offsets:
            listing = ", ".join(f"{name!r} less {offset:.15g}" for name, offset in offsets.items())
            warn(
                f"{self.path}: float32 has too few digits for this data, so the network works with {listing}"
            )

    def trained(self, module: torch.nn.Module | None = None) -> Trained:
        """What the task needs to predict and to export."""
        return Trained(self.model(torch.float32, module=module), self.schema, self.data_options)

    def data(self, **overrides: Any) -> Any:
        """The data module of the run, except for the ``overrides`` that are not None."""
        given = {f"data.{key}": value for key, value in overrides.items() if value is not None}
        options = self.options | given | self.task.implied_options(given, self.options)
        if "data.name" not in options:
            raise ValueError(self.own_module_needed)
        arguments = {key.removeprefix("data."): options[key] for key in options if key.startswith("data.")}
        data: TaskData = self.task.data(**arguments)
        data.saved_schema = self.schema
        return data

    @property
    def own_module_needed(self) -> str:
        """The message for a checkpoint that holds no options of its data."""
        return (
            f"{self.path} was trained on a data module of your own, and a checkpoint builds no class. "
            "Name the module again: pass the run's config.yaml to --config"
        )

    def check_has_samples(self, asker: str) -> None:
        if not self.task.has_samples:
            raise ValueError(f"{self.path} was trained on {self.task.subject}, which {asker} does not cover")

    def check_can_certify(self, asker: str) -> None:
        self.check_has_samples(asker)
        if self.schema.is_regression:
            raise ValueError(
                f"{asker} proves that a class stays the same, and {self.path} predicts a quantity; "
                "torch_nemo.certify has bounds on a network's outputs"
            )


def _read(path: Path, given: bytes | None) -> dict[str, Any]:
    """The file's content, in the current format."""
    if given is None and not path.is_file():
        raise FileNotFoundError(f"there is no checkpoint file at {path}")
    with path.open("rb") if given is None else io.BytesIO(given) as file:
        try:
            content = torch.load(file, map_location="cpu", weights_only=True)
        except Exception as error:  # The unpickler fails in many ways on a file of another kind.
            raise ValueError(
                f"{path} is not a checkpoint, is damaged, or holds more than tensors and plain values"
            ) from error
    if not isinstance(content, dict) or FORMAT_KEY not in content:
        raise ValueError(f"{path} is not a torch-nemo checkpoint")
    if content[FORMAT_KEY] not in range(1, FORMAT + 1):
        raise ValueError(
            f"{path} has checkpoint format {content[FORMAT_KEY]}, and this release reads up to {FORMAT}; "
            "upgrade torch-nemo"
        )
    settings = content.get("hyper_parameters"), content.get("datamodule_hyper_parameters", {})
    if "state_dict" not in content or not all(isinstance(each, dict) for each in settings):
        raise ValueError(f"{path} is incomplete: it lacks its settings or its weights")
    return upgraded(content)
