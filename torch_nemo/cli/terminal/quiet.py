"""Hide Lightning's tips and banners, and the notices about its own use of other libraries."""

import logging
import multiprocessing
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from lightning.pytorch import Callback, LightningModule, Trainer

_LOGGERS = [logging.getLogger(f"lightning.{name}") for name in ("pytorch", "fabric")]


@contextmanager
def quiet_lightning() -> Iterator[None]:
    """Hide them in this process, for a while."""
    levels = [logger.level for logger in _LOGGERS]
    with warnings.catch_warnings():
        _hide()
        try:
            yield
        finally:
            for logger, level in zip(_LOGGERS, levels, strict=True):
                logger.setLevel(level)


class QuietWorkers(Callback):
    """Hide them in spawned processes, which start with Python's own filters."""

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        if multiprocessing.parent_process() is not None:
            _hide()


def _hide() -> None:
    warnings.filterwarnings("ignore", message=r".*isinstance\(treespec, LeafSpec\)")
    warnings.filterwarnings("ignore", category=DeprecationWarning, module=r"lightning\.|jsonargparse\.")
    warnings.filterwarnings("ignore", message=r"\s*Unable to serialize instance")
    for logger in _LOGGERS:
        logger.setLevel(logging.WARNING)
