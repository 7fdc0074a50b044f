"""Keep the weights of the epoch that did best in validation."""

import math
from typing import Any, Literal, NamedTuple

from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import StochasticWeightAveraging, WeightAveraging
from lightning.pytorch.trainer.states import TrainerFn
from torch import Tensor

from torch_nemo.training.data_module import resumes_on_same_data
from torch_nemo.trees import map_tensors

#: This key of a checkpoint holds what training needs to go on. Of the latest weights and the best ones,
#: it has those that are not the checkpoint's ``state_dict``.
PROGRESS_KEY = "torch_nemo_progress"

#: Among the scores of a start, the loss that an epoch must get below, if that is not the start's own.
LOSS_TO_BEAT = "loss_to_beat"

Monitor = Literal["accuracy", "balanced_accuracy", "auc", "loss", "last"]


class Best(NamedTuple):
    """An epoch, counted from 1, with its validation scores and its weights. Epoch 0 is the start."""

    epoch: int
    scores: dict[str, float]
    weights: dict[str, Tensor]


class BestEpoch(Callback):
    """Picks an epoch by the model's option ``monitor``. That epoch is saved, and loaded after a fit."""

    #: The validation scores of a start that the model was given, which competes with the epochs.
    start_scores: dict[str, float] | None = None

    def __init__(self) -> None:
        self.best: Best | None = None
        #: The model's latest validation scores.
        self.scores: dict[str, float] = {}

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if trainer.global_step == 0 and self.start_scores:
            self._consider(trainer, pl_module, 0, self.start_scores)

    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if trainer.state.fn == TrainerFn.FITTING and not trainer.sanity_checking:
            self._consider(trainer, pl_module, trainer.current_epoch + 1, self.scores)
        self.scores = {}

    def on_fit_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self.best is not None:
            pl_module.load_state_dict(self.best.weights)

    def on_save_checkpoint(
        self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        if self.best is not None:
            checkpoint.setdefault(PROGRESS_KEY, {}).update(
                best_weights=self.best.weights, best_epoch=self.best.epoch, best_scores=self.best.scores
            )

    def on_load_checkpoint(
        self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        self.best = None
        progress = checkpoint.get(PROGRESS_KEY, {})
        is_resuming = trainer.state.fn == TrainerFn.FITTING
        holds_the_best = "weights" in progress
        if is_resuming and holds_the_best:
            pl_module.load_state_dict(progress["weights"])
        # Scores on other data cannot be compared.
        goes_on = _monitor(trainer, pl_module) != "last" and resumes_on_same_data(trainer, checkpoint)
        if "best_epoch" in progress and (goes_on if is_resuming else holds_the_best):
            weights = checkpoint["state_dict"] if holds_the_best else progress["best_weights"]
            self.best = Best(progress["best_epoch"], progress["best_scores"], weights)

    def _consider(
        self, trainer: Trainer, model: LightningModule, epoch: int, scores: dict[str, float]
    ) -> None:
        monitor = _monitor(trainer, model)
        if monitor == "last" or math.isnan(scores.get("loss", math.nan)):
            return
        if monitor == "auc" and monitor not in scores:
            raise ValueError("model.monitor auc needs both classes in the validation data")

        def rank(found: dict[str, float]) -> tuple[float, float]:
            """Higher is better. The loss breaks a tie, and decides alone in a regression."""
            loss = found.get(LOSS_TO_BEAT, found["loss"])
            return 0.0 if monitor == "loss" else found.get(monitor, 0.0), -loss

        if self.best is None or rank(scores) > rank(self.best.scores):
            weights = map_tensors(lambda tensor: tensor.to("cpu", copy=True), dict(model.state_dict()))
            self.best = Best(epoch, scores, weights)


def put_best_first(checkpoint: dict[str, Any]) -> None:
    """Make the best epoch's weights the ``state_dict``, which is what gets tested and used."""
    progress = checkpoint.get(PROGRESS_KEY, {})
    if "best_weights" in progress:
        progress["weights"] = checkpoint["state_dict"]
        checkpoint["state_dict"] = progress.pop("best_weights")


def _monitor(trainer: Trainer, model: LightningModule) -> str:
    """A run that averages its weights keeps that average."""
    callbacks = trainer.callbacks  # type: ignore[attr-defined]
    averages = any(isinstance(each, StochasticWeightAveraging | WeightAveraging) for each in callbacks)
    return "last" if averages else model.hparams.get("monitor") or "last"
