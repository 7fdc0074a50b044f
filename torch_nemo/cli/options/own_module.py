"""A user's own ``LightningDataModule``, which only a flag or a config can name."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from lightning.pytorch import LightningDataModule

from torch_nemo.cli.options.given import GivenOptions
from torch_nemo.cli.options.parser import Parser
from torch_nemo.training.saved_run import SavedRun


@contextmanager
def importable_working_folder() -> Iterator[None]:
    """Let a ``class_path`` name a file beside the user, which ``python -m`` does and a script does not."""
    folder = os.getcwd()
    sys.path.append(folder)
    try:
        yield
    finally:
        sys.path.remove(folder)


def data_of_run(flags: list[str], saved: SavedRun, **overrides: Any) -> Any:
    """The data module that the flags' configs name, or else the checkpoint's with these ``overrides``."""
    given = GivenOptions(flags)
    if not (given.names_own_module and saved.task.inspect_module):
        return saved.data(**overrides)
    parser = Parser()
    parser.add_lightning_class_args(LightningDataModule, "data", subclass_mode=True)
    data = {
        key.removeprefix("data."): value for key, value in given.values.items() if key.startswith("data.")
    }
    return saved.task.inspect_module(parser.instantiate(parser.parse_object({"data": data})).data)
