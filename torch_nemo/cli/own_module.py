"""A user's own ``LightningDataModule``, which only a flag or a config can name."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager

from lightning.pytorch import LightningDataModule

from torch_nemo.cli.choice import given_options, names_own_module
from torch_nemo.cli.config import Parser
from torch_nemo.training.survey import Survey


@contextmanager
def importable_working_folder() -> Iterator[None]:
    """Let a ``class_path`` name a file beside the user, which ``python -m`` does and a script does not."""
    folder = os.getcwd()
    sys.path.append(folder)
    try:
        yield
    finally:
        sys.path.remove(folder)


def survey_from_config(config: str) -> Survey:
    """Build and survey the module that a config names."""
    given = given_options(["--config", config])
    if not names_own_module(given):
        raise ValueError(f"{config} is not a readable config with data.class_path")
    parser = Parser()
    parser.add_lightning_class_args(LightningDataModule, "data", subclass_mode=True)
    data = {key.removeprefix("data."): value for key, value in given.items() if key.startswith("data.")}
    with importable_working_folder():
        return Survey(parser.instantiate(parser.parse_object({"data": data})).data)
