"""Keep the weights of the epoch that did best in validation."""

import math
from typing import Any, Literal, NamedTuple

from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import StochasticWeightAveraging, WeightAveraging
from lightning.pytorch.trainer.states import TrainerFn
from torch import Tensor

from torch_nemo.training.data_module import resumes_on_same_data

#: A checkpoint's ``state_dict`` is the best epoch's. This key holds what training needs to go on.
PROGRESS_KEY = "torch_nemo_progress"

Monitor = Literal["accuracy", "balanced_accuracy", "auc", "loss", "last"]


class Best(NamedTuple):
    """An epoch, counted from 1, with its validation scores and its weights. Epoch 0 is the start."""

    epoch: int
    scores: dict[str, float]
    weights: dict[str, Tensor]


class BestEpoch(Callback):
    """Picks an epoch by the model's option ``monitor``. That epoch is saved, and loaded after a fit."""

    def __init__(self) -> None:
        self.best: Best | None = None
        #: The model's latest validation scores.
        self.scores: dict[str, float] = {}

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if trainer.global_step == 0 and self.scores:
            self._consider(trainer, pl_module, epoch=0)  # The model has scored a start that it was given.

    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if trainer.state.fn == TrainerFn.FITTING and not trainer.sanity_checking:
            self._consider(trainer, pl_module, trainer.current_epoch + 1)
        self.scores = {}

    def on_fit_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self.best is not None:
            pl_module.load_state_dict(self.best.weights)

    def on_save_checkpoint(
        self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        if self.best is not None:
            checkpoint.setdefault(PROGRESS_KEY, {}).update(
                weights=checkpoint["state_dict"], best_epoch=self.best.epoch, best_scores=self.best.scores
            )
            checkpoint["state_dict"] = self.best.weights

    def on_load_checkpoint(
        self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        progress, self.best = checkpoint.get(PROGRESS_KEY, {}), None
        if "best_epoch" not in progress:
            return
        self.best = Best(progress["best_epoch"], progress["best_scores"], checkpoint["state_dict"])
        if trainer.state.fn == TrainerFn.FITTING:
            pl_module.load_state_dict(progress["weights"])
            # Scores on other data cannot be compared.
            if _monitor(trainer, pl_module) == "last" or not resumes_on_same_data(trainer, checkpoint):
                self.best = None

    def _consider(self, trainer: Trainer, model: LightningModule, epoch: int) -> None:
        scores, monitor = self.scores, _monitor(trainer, model)
        if monitor == "last" or math.isnan(scores.get("loss", math.nan)):
            return
        if monitor == "auc" and monitor not in scores:
            raise ValueError("model.monitor auc needs both classes in the validation data")

        def rank(found: dict[str, float]) -> tuple[float, float]:
            """Higher is better. The loss breaks a tie, and decides alone in a regression."""
            return 0.0 if monitor == "loss" else found.get(monitor, 0.0), -found["loss"]

        if self.best is None or rank(scores) > rank(self.best.scores):
            weights = {name: tensor.to("cpu", copy=True) for name, tensor in model.state_dict().items()}
            self.best = Best(epoch, scores, weights)


def _monitor(trainer: Trainer, model: LightningModule) -> str:
    """A run that averages its weights keeps that average."""
    callbacks = trainer.callbacks  # type: ignore[attr-defined]
    averages = any(isinstance(each, StochasticWeightAveraging | WeightAveraging) for each in callbacks)
    return "last" if averages else model.hparams.get("monitor") or "last"
