"""The configs that ship with the package, by name."""

import os
from pathlib import Path

import torch_nemo

_PACKAGE = Path(torch_nemo.__file__).parent


def shipped_configs() -> dict[str, Path]:
    """A build copies the top-level ``configs`` folder into the package. A clone has it beside the package."""
    folder = _PACKAGE / "configs" if (_PACKAGE / "configs").is_dir() else _PACKAGE.parent / "configs"
    return {path.stem: path for path in sorted(folder.glob("*.yaml"))}


def find_config(value: str) -> str:
    """The path for a value of ``--config``. A file of the user's wins over a name."""
    name = value.removesuffix(".yaml")
    if os.path.isfile(value) or not name.isidentifier():
        return value
    shipped = shipped_configs()
    if name in shipped:
        return str(shipped[name])
    if name == value:
        raise FileNotFoundError(
            f"there is no config file or name {value!r}; the names are {', '.join(shipped)}"
        )
    return value


def with_config_paths(args: list[str]) -> list[str]:
    """The command line with each config's name replaced by its path."""
    found: list[str] = []
    for arg in args:
        flag, equals, value = arg.partition("=")
        if found and found[-1] in ("--config", "-c"):
            arg = find_config(arg)
        elif equals and flag in ("--config", "-c"):
            arg = f"{flag}={find_config(value)}"
        found.append(arg)
    return found
