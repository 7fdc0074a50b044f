"""Read the flags of ``fit`` or ``test``, and every file that they name, in one pass.

The result is unchecked. It decides the task, and the task decides which options there are to check.
"""

import os
import re
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import yaml

from torch_nemo.cli.options.files import MAX_DEPTH, load_file, load_yaml, naming
from torch_nemo.cli.options.layer_flags import with_value
from torch_nemo.cli.options.named_configs import find_config

#: The options that stand for several others, which they give as a file or as YAML.
_GROUPS = ("model", "data", "trainer")
#: The options whose own value may be in a file.
_IN_A_FILE = re.compile(
    r"model\.layers\+?|trainer\.(callbacks|logger|plugins|profiler|strategy|accelerator)\+?"
)
#: These do not go to the parser, which would build the classes in them before the seed is set.
_OWN_MODEL = re.compile(r"model\.(class_path|init_args(\.\w+)*)")
_CLASS_PATH = re.compile(r"(\w+\.)+(?!(yaml|yml|json)$)\w+")
_WITHOUT_A_VALUE = ("-h", "--help", "--print_config")


class GivenOptions:
    """What the user has asked for. Of several flags and configs, the last one wins.

    ``--ckpt_path`` wins over every config, since a run's own config holds the checkpoint that it began with.
    """

    def __init__(self, flags: Sequence[str]) -> None:
        #: The same flags for the parser, with each file replaced by its content.
        self.flags: list[str] = []
        #: The options by their dotted names. Those from flags are still text.
        self.values: dict[str, Any] = {}
        #: The file that each option came from, if it came from one.
        self.files: dict[str, Path] = {}
        #: A line for each flag that a later config overrules.
        self.notes: list[str] = []
        #: The options that a flag has set last.
        self._flagged: set[str] = set()
        self._open_files: list[Path] = []
        remaining = list(flags)
        while remaining:
            flag = remaining.pop(0)
            name, equals, value = flag.partition("=")
            has_value = bool(equals or (remaining and not remaining[0].startswith("--")))
            if name in _WITHOUT_A_VALUE or not has_value or not (name == "-c" or name.startswith("--")):
                self.flags.append(flag)
            else:
                self._read_flag("config" if name == "-c" else name[2:], value if equals else remaining.pop(0))

    @property
    def names_own_module(self) -> bool:
        """Whether the data is a user's own ``LightningDataModule``."""
        return "data.class_path" in self.values

    def _read_flag(self, key: str, text: str) -> None:
        if key == "config":
            self._read_config(text, Path())
        elif _OWN_MODEL.fullmatch(key):
            with naming(f"--{key}"):
                self._note_own_model(key, load_yaml(text))
        elif key in _GROUPS or (_IN_A_FILE.fullmatch(key) and os.path.isfile(text)):
            self._apply({key: text}, Path())
        else:
            self.flags.append(f"--{key}={text}")
            self.values[key] = None if text in ("", "null") else text
            self.files.pop(key, None)
            self._flagged.add(key)

    def _note_own_model(self, key: str, value: Any) -> None:
        """As in Lightning, arguments add to the earlier ones, and another class starts with none."""
        _, option, *path = key.split(".")
        arguments = self.values.get("model.init_args") or {}
        if option == "class_path":
            if self.values.get(key) not in (None, value):
                self.values.pop("model.init_args", None)
            self.values[key] = value
        elif path:
            self.values["model.init_args"] = with_value(arguments, path, value)
        else:
            self.values[key] = arguments | value if isinstance(value, dict) else value

    def _read_config(self, name: str, folder: Path) -> None:
        """``name`` is a file, the name of a config that ships with the package, or YAML."""
        if not os.path.exists(folder / name) and isinstance(content := _inline(name), dict):
            self._apply(content, folder)
            return
        path = folder / Path(find_config(name, folder)).expanduser()
        if not path.exists():
            raise FileNotFoundError(f"there is no config file at {path}")
        content = load_file(path)
        with naming(path):
            if path.resolve() in map(Path.resolve, self._open_files):
                raise ValueError("this config includes itself")
            if len(self._open_files) == MAX_DEPTH:
                raise ValueError(f"configs may include each other at most {MAX_DEPTH} levels deep")
            if not isinstance(content, dict):
                raise ValueError("a config must hold 'key: value' lines")
            self._open_files.append(path)
            self._apply(content, path.parent)
            self._open_files.pop()

    def _apply(self, content: dict[str, Any], folder: Path) -> None:
        """Take in a config's keys, after those of its base. The files that it names are in ``folder``."""
        if (base := content.get("config")) is not None:
            if not isinstance(base, str):
                raise ValueError("the key 'config' takes one file, not a list")
            self._read_config(base, folder)
        source = self._open_files[-1] if self._open_files else None
        for key, value in content.items():
            if key in _GROUPS:
                self._apply_group(key, value, folder, source)
            elif _OWN_MODEL.fullmatch(str(key)):
                self._note_own_model(key, value)
            elif key != "config" and not (key == "ckpt_path" and key in self._flagged):
                self._add({key: self._noted(str(key), value, folder, source)})

    def _apply_group(self, group: str, value: Any, folder: Path, source: Path | None) -> None:
        if isinstance(value, str) and os.path.exists(path := folder / Path(value).expanduser()):
            value, folder, source = load_file(path), path.parent, path
        elif isinstance(value, str) and group != "trainer" and _CLASS_PATH.fullmatch(value):
            value = {"class_path": value}
        elif isinstance(value, str):
            value = _inline(value)
        if isinstance(value, dict):
            own = [key for key in value if _OWN_MODEL.fullmatch(f"{group}.{key}")]
            for key in sorted(own):
                self._note_own_model(f"{group}.{key}", value[key])
            others = [key for key in value if key not in own]
            self._add(
                {group: {key: self._noted(f"{group}.{key}", value[key], folder, source) for key in others}}
            )
        elif value is not None:
            raise ValueError(f"{group} must be 'key: value' lines, or a file that holds such; got {value!r}")

    def _noted(self, key: str, value: Any, folder: Path, source: Path | None) -> Any:
        """Note an option, and return its value, which may have been in a file of its own."""
        if _IN_A_FILE.fullmatch(key):
            value = (
                [_from_file(each, folder) for each in value]
                if isinstance(value, list)
                else _from_file(value, folder)
            )
        if source is not None and key in self._flagged and _inline(self.values[key] or "null") != value:
            self.notes.append(f"--{key} has no effect, since {source} comes after it and sets it too.")
        self._flagged.discard(key)
        self.values[key] = value
        if source is not None:
            self.files[key] = source
        return value

    def _add(self, config: dict[str, Any]) -> None:
        self.flags.append(as_flag(config))


def as_flag(config: dict[str, Any]) -> str:
    """The flag that gives the parser a config."""
    return f"--config={yaml.safe_dump(config, sort_keys=False)}"


def _inline(text: str) -> Any:
    with suppress(yaml.YAMLError):
        return load_yaml(text)
    return text


def _from_file(value: Any, folder: Path) -> Any:
    is_file = isinstance(value, str) and os.path.isfile(folder / value)
    return load_file(folder / value) if is_file else value
