"""Write and read checkpoints. They hold tensors and plain values, and name no class to build."""

import inspect
import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Trainer

from torch_nemo.training.architecture import complete
from torch_nemo.training.data import ImageData
from torch_nemo.training.datasets import SAMPLE_NAME, name_for
from torch_nemo.training.learner import FORMAT, FORMAT_KEY, SCHEMA_KEY, TASK_KEY
from torch_nemo.training.schema import Schema
from torch_nemo.training.tasks import SAMPLES, TASKS, Task

# The options outside `model` and `data` that a checkpoint remembers.
RUN_OPTIONS_KEY = "torch_nemo_options"
RUN_OPTIONS = (
    "seed_everything",
    "trainer.max_epochs",
    "trainer.max_steps",
    "trainer.precision",
    "trainer.accumulate_grad_batches",
    "trainer.gradient_clip_val",
    "trainer.gradient_clip_algorithm",
)


def load_model(path: str | os.PathLike[str]) -> Any:
    """The trained network in a checkpoint, on the CPU and in eval mode.

    It is an ``nn.Sequential`` that maps raw inputs ``(N, *input_shape)`` to logits, or to a quantity: an
    image's pixels in [0, 1], or a table's values, encoded as its schema says.
    One trained on graphs is a module that takes the nodes' features
    and an ``edge_index``. Loading runs no code from the file.

    >>> import subprocess, sys
    >>> command = [sys.executable, "-m", "torch_nemo", "fit", "--trainer.max_steps=1"]
    >>> _ = subprocess.run(command, check=True, capture_output=True)
    >>> load_model("runs/last.ckpt")(torch.rand(2, 1, 28, 28)).shape
    torch.Size([2, 10])
    """
    checkpoint = _read(path)
    try:
        with torch.random.fork_rng(devices=[]):
            model = _task(checkpoint).model(**checkpoint["hyper_parameters"])
        weights = checkpoint["state_dict"]
        *_, (head, _) = model.named_parameters()
        model.network.to(weights[head].dtype)
        model.load_state_dict(weights)
    except (KeyError, TypeError, RuntimeError) as error:
        raise ValueError(f"{path} does not match the network that it describes: {error}") from error
    return model.network.eval()


def load_data(path: str | os.PathLike[str], **overrides: Any) -> ImageData:
    """The data module that a checkpoint was trained with, except for the ``overrides`` that are not None."""
    given = {key: value for key, value in overrides.items() if value is not None}
    checkpoint = _read(path)
    if (task := _task(checkpoint)) is not SAMPLES:
        raise ValueError(f"{path} was trained on {task.subject}, and this needs {SAMPLES.subject}")
    saved = _data_options(checkpoint)
    if not saved and "name" not in given:
        if "root" not in given:
            raise ValueError(own_module_needed(path))
        given["name"] = name_for(given["root"])
    if "root" in given and "name" not in given and saved.get("name") == SAMPLE_NAME:
        given["name"] = name_for(given["root"])
    elif given.get("name") == SAMPLE_NAME:
        saved.pop("root", None)
    data = ImageData(**saved | given)
    data.saved_schema = _schema(checkpoint)
    return data


def own_module_needed(path: str | os.PathLike[str]) -> str:
    """The message for a checkpoint that holds no options of its data."""
    return (
        f"{path} was trained on a data module of your own, and a checkpoint builds no class. "
        "Name the module again: pass the run's config.yaml to --config, before --ckpt_path"
    )


def saved_schema(path: str | os.PathLike[str]) -> Schema:
    """What a checkpoint knows of the columns, the classes and the preprocessing."""
    return _schema(_read(path))


def saved_facts(path: str | os.PathLike[str]) -> dict[str, Any]:
    """The arguments that a checkpoint's model took from its data."""
    checkpoint = _read(path)
    return {name: checkpoint["hyper_parameters"].get(name) for name in _task(checkpoint).data_facts}


def check_classifies(path: str | os.PathLike[str], asker: str) -> None:
    """Refuse a checkpoint of a regression."""
    if saved_schema(path).target_scale:
        raise ValueError(
            f"{asker} proves that a class stays the same, and {path} predicts a quantity; "
            "torch_nemo.certify has bounds on a network's outputs"
        )


def saved_task(path: str | os.PathLike[str]) -> Task:
    """The kind of run that wrote a checkpoint."""
    return _task(_read(path))


def saved_input_shape(path: str | os.PathLike[str]) -> list[int]:
    """The shape of one sample of the network in a checkpoint."""
    checkpoint = _read(path)
    if (task := _task(checkpoint)) is not SAMPLES:
        raise ValueError(f"{path} was trained on {task.subject}, and this needs {SAMPLES.subject}")
    return list(checkpoint["hyper_parameters"]["input_shape"])


def saved_options(path: str | os.PathLike[str]) -> dict[str, Any]:
    """The command-line options that a checkpoint remembers, by their dotted names."""
    checkpoint = _read(path)
    model, run = checkpoint["hyper_parameters"], checkpoint.get(RUN_OPTIONS_KEY, {})
    others = (*_task(checkpoint).data_facts, "layers")
    options = {
        **{f"model.{key}": value for key, value in model.items() if key not in others},
        **{f"data.{key}": value for key, value in _data_options(checkpoint).items()},
        **{key: run[key] for key in RUN_OPTIONS if key in run},
    }
    for key, value in options.items():
        if not isinstance(value, int | float | str | None):
            raise ValueError(f"{path} holds an invalid option {key}")
    return {**options, "model.layers": complete(model.get("layers", []))}


def save(trainer: Trainer, path: Path) -> None:
    """Replace ``path`` in one step, so that a run killed meanwhile leaves the old file whole."""
    partial = path.with_name(f"{path.name}.partial")
    trainer.save_checkpoint(partial, weights_only=False)
    if trainer.is_global_zero:
        with partial.open("r+b") as file:
            os.fsync(file.fileno())
        partial.replace(path)


def _task(checkpoint: dict[str, Any]) -> Task:
    name = checkpoint.get(TASK_KEY)
    for task in TASKS:
        if task.model.task_name == name:
            return task
    raise ValueError(
        f"the checkpoint is of a task that this release does not know, {name!r}; upgrade torch-nemo"
    )


def _data_options(checkpoint: dict[str, Any]) -> dict[str, Any]:
    """The data module's arguments. There are none if it was a user's own."""
    options = dict(checkpoint.get("datamodule_hyper_parameters", {}))
    if options.get("name") == SAMPLE_NAME:
        options.pop("root", None)
    return options


def _schema(checkpoint: dict[str, Any]) -> Schema:
    model = checkpoint["hyper_parameters"]
    try:
        schema = Schema.from_plain(checkpoint.get(SCHEMA_KEY, {}))
    except (TypeError, AttributeError) as error:
        raise ValueError(f"the checkpoint's description of its data is damaged: {error}") from error
    # A user's own data module leaves no schema, but the model knows this much.
    return replace(schema, target_scale=model.get("target_scale"))


def _from_format_1(checkpoint: dict[str, Any]) -> dict[str, Any]:
    """Format 1 has no schema, and its earlier files have no task and no options for reading arrays."""
    upgraded = {TASK_KEY: SAMPLES.model.task_name, **checkpoint, FORMAT_KEY: 2}
    model, data = checkpoint.get("hyper_parameters"), checkpoint.get("datamodule_hyper_parameters", {})
    if (
        _task(upgraded) is SAMPLES
        and isinstance(model, dict)
        and isinstance(data, dict)
        and "integers" not in data
    ):
        # Their reader took all integers for pixels, all labels for classes, and the last axis for channels
        # only if it had 1 or 3.
        channels = "auto" if (model.get("input_shape") or [1])[0] in (1, 3) else "first"
        reading = {"integers": "pixels", "channels": channels, "num_classes": model.get("classes")}
        upgraded["datamodule_hyper_parameters"] = data | reading
    return upgraded


def _read(path: str | os.PathLike[str]) -> dict[str, Any]:
    if not Path(path).is_file():
        raise FileNotFoundError(f"there is no checkpoint file at {path}")
    with open(path, "rb") as file:
        try:
            checkpoint = torch.load(file, map_location="cpu", weights_only=True)
        except Exception as error:  # The unpickler fails in many ways on a file of another kind.
            raise ValueError(
                f"{path} is not a checkpoint, is damaged, or holds more than tensors and plain values"
            ) from error
    if not isinstance(checkpoint, dict) or FORMAT_KEY not in checkpoint:
        raise ValueError(f"{path} is not a torch-nemo checkpoint")
    if checkpoint[FORMAT_KEY] == 1:
        checkpoint = _from_format_1(checkpoint)
    if checkpoint[FORMAT_KEY] != FORMAT:
        raise ValueError(
            f"{path} has checkpoint format {checkpoint[FORMAT_KEY]}, and this release reads up to "
            f"{FORMAT}; upgrade torch-nemo"
        )
    model, data = checkpoint.get("hyper_parameters"), checkpoint.get("datamodule_hyper_parameters", {})
    task = _task(checkpoint)
    for settings, owner in ((model, task.model), (data, task.data)):
        if not isinstance(settings, dict) or "state_dict" not in checkpoint:
            raise ValueError(f"{path} is incomplete: it lacks its settings or its weights")
        if unknown := settings.keys() - inspect.signature(owner).parameters.keys():
            raise ValueError(f"{path} holds settings that this release does not know: {sorted(unknown)}")
    return checkpoint
