"""Choose the task before the options are parsed, since it decides which options there are."""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import yaml

from torch_nemo.cli.config import MAX_DEPTH, load_yaml, read_text
from torch_nemo.training import checkpoints, folders
from torch_nemo.training.formats import npz_names
from torch_nemo.training.tasks import NODES, SAMPLES, Task, task_for_data

#: The options that stand for others, as a file or as YAML, with the prefix of those.
_GROUPS = {"config": "", "data": "data.", "trainer": "trainer."}
_CLASS_PATH = re.compile(r"(\w+\.)+(?!(yaml|yml|json)$)\w+")


def given_options(flags: Sequence[str]) -> dict[str, Any]:
    """The options that flags and their configs set, unchecked, by their dotted names."""
    return {key: value for flag in _pairs(flags) for key, value in _expand(*flag, Path(), MAX_DEPTH)}


def names_own_module(given: dict[str, Any]) -> bool:
    """Whether the data is a user's own ``LightningDataModule``."""
    return "data.class_path" in given


def chosen_task(flags: Sequence[str]) -> Task:
    """That of the checkpoint, or else of ``data.name``, or else of the file at ``data.root``."""
    given = given_options(flags)
    named = None if given.get("data.name") in (None, "", "null") else task_for_data(given["data.name"])
    if given.get("ckpt_path") not in (None, "", "null"):
        root = Path(str(given.get("trainer.default_root_dir", folders.DEFAULT_ROOT) or "."))
        path = folders.find_checkpoint(str(given["ckpt_path"]), root)
        saved = checkpoints.saved_task(path)
        if named not in (None, saved):
            raise ValueError(f"data.name is {given['data.name']}, but {path} was trained on {saved.subject}")
        return saved
    if named is not None:
        return named
    return NODES if "node_features" in npz_names(Path(str(given.get("data.root"))).expanduser()) else SAMPLES


def _pairs(flags: Sequence[str]) -> Iterator[tuple[str, str]]:
    """Each option's name, with the text that follows it."""
    for flag, following in zip(flags, [*flags[1:], ""], strict=False):
        name, equals, value = flag.partition("=")
        if name == "-c" or name.startswith("--"):
            yield "config" if name == "-c" else name[2:], value if equals else following


def _expand(key: str, value: Any, folder: Path, depth: int) -> Iterator[tuple[str, Any]]:
    """The dotted options that one option sets. What cannot be read sets none, and the parser says why."""
    if key not in _GROUPS:
        yield key, value
        return
    if isinstance(value, str) and depth > 0:
        with suppress(OSError, ValueError, RuntimeError, yaml.YAMLError):
            value, folder = _load(value, folder)
    if key == "data" and isinstance(value, str) and _CLASS_PATH.fullmatch(value):
        yield "data.class_path", value
    if isinstance(value, dict):
        for inner in sorted(value, key=lambda inner: inner != "config"):  # A config wins over its base.
            yield from _expand(f"{_GROUPS[key]}{inner}", value[inner], folder, depth - 1)


def _load(text: str, folder: Path) -> tuple[Any, Path]:
    """The content of a file or of inline YAML, and the folder of the files that it names."""
    try:
        file = folder / Path(text).expanduser()
        return load_yaml(read_text(file)), file.parent
    except OSError:
        return load_yaml(text), folder
