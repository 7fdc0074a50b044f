"""The configs that ship with the package, by name."""

import os
from pathlib import Path

import torch_nemo

_PACKAGE = Path(torch_nemo.__file__).parent


def shipped_configs() -> dict[str, Path]:
    """A build copies the top-level ``configs`` folder into the package. A clone has it beside the package."""
    folder = _PACKAGE / "configs" if (_PACKAGE / "configs").is_dir() else _PACKAGE.parent / "configs"
    return {path.stem: path for path in sorted(folder.glob("*.yaml"))}


def find_config(value: str, folder: Path = Path()) -> str:
    """The path for a value of ``--config``. A file of the user's in ``folder`` wins over a name."""
    name = value.removesuffix(".yaml")
    if os.path.isfile(folder / value) or not name.isidentifier():
        return value
    shipped = shipped_configs()
    if name in shipped:
        return str(shipped[name])
    if name == value:
        raise FileNotFoundError(
            f"there is no config file or name {value!r}; the names are {', '.join(shipped)}"
        )
    return value
