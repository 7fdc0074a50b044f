"""A user's own ``LightningDataModule``, which only a flag or a config can name."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager

from lightning.pytorch import LightningDataModule

from torch_nemo.cli.options.given import GivenOptions
from torch_nemo.cli.options.parser import Parser


@contextmanager
def importable_working_folder() -> Iterator[None]:
    """Let a ``class_path`` name a file beside the user, which ``python -m`` does and a script does not."""
    folder = os.getcwd()
    sys.path.append(folder)
    try:
        yield
    finally:
        sys.path.remove(folder)


def module_in_config(config: str) -> LightningDataModule:
    """Build the data module that a config names."""
    given = GivenOptions(["--config", config])
    if not given.names_own_module:
        raise ValueError(f"{config} is not a config with data.class_path")
    parser = Parser()
    parser.add_lightning_class_args(LightningDataModule, "data", subclass_mode=True)
    data = {
        key.removeprefix("data."): value for key, value in given.values.items() if key.startswith("data.")
    }
    with importable_working_folder():
        return parser.instantiate(parser.parse_object({"data": data})).data
