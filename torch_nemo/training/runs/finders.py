"""Lightning's callbacks that search for a learning rate or a batch size before training starts."""

from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import BatchSizeFinder, LearningRateFinder

_OPTIONS = {LearningRateFinder: "model.lr", BatchSizeFinder: "data.batch_size"}


def searched_options(trainer: Trainer) -> list[str]:
    """The options that the trainer's finders set."""
    callbacks = trainer.callbacks  # type: ignore[attr-defined]
    return [key for kind, key in _OPTIONS.items() if any(isinstance(each, kind) for each in callbacks)]


def remove_finders(trainer: Trainer) -> None:
    """A search belongs to a run's start. Later, it would discard the progress that was being restored."""
    callbacks = trainer.callbacks  # type: ignore[attr-defined]
    callbacks[:] = [each for each in callbacks if not isinstance(each, tuple(_OPTIONS))]
