"""The LightningModule: loss, optimiser and logged figures."""

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import torch
from lightning.pytorch import LightningModule
from torch import Tensor
from torch.nn.functional import cross_entropy

from torch_nemo.nn import EquilibriumLayer
from torch_nemo.training.architecture import ADJUSTABLE, LayerConfig, build_network, complete

FORMAT = 1
FORMAT_KEY = "torch_nemo_format"

Batch = tuple[Tensor, Tensor]


class Classifier(LightningModule):
    """A stack of layers under a linear head, trained with AdamW on a one-cycle schedule.

    Args:
        input_shape: The shape of one sample, channels first.
        classes: The number of classes.
        mean: The mean of each channel of the training inputs.
        std: The standard deviation of each channel of the training inputs.
        layers: The hidden layers, each a ``type`` (dense, conv, dropout, batch_norm, avg_pool or
            max_pool) with its keys.
        lr: The peak learning rate.
        weight_decay: AdamW's weight decay.
        label_smoothing: The share of each label that is spread over all classes in training.
    """

    def __init__(
        self,
        input_shape: Sequence[int],
        classes: int,
        mean: Sequence[float],
        std: Sequence[float],
        layers: list[LayerConfig] = [{"type": "dense", "width": 100}],  # noqa: B006 (never mutated)
        lr: float = 1e-2,
        weight_decay: float = 0.01,
        label_smoothing: float = 0.1,
    ) -> None:
        super().__init__()
        if not 0 < lr < math.inf:
            raise ValueError(f"model.lr must be positive and finite, got {lr}")
        if not 0 <= weight_decay < math.inf:
            raise ValueError(f"model.weight_decay must be finite and at least 0, got {weight_decay}")
        if not 0 <= label_smoothing < 1:
            raise ValueError(f"model.label_smoothing must be in [0, 1), got {label_smoothing}")
        layers = complete(layers)
        self.save_hyperparameters()
        self.network = build_network(layers, input_shape, classes, mean, std)
        self._equilibria = [layer for layer in self.network if isinstance(layer, EquilibriumLayer)]
        self._totals: defaultdict[str, defaultdict[str, Any]] = defaultdict(lambda: defaultdict(float))

    def forward(self, inputs: Tensor) -> Tensor:
        """The logits ``(N, classes)`` of raw inputs ``(N, *input_shape)``."""
        return self.network(inputs)

    def loss(self, inputs: Tensor, labels: Tensor) -> tuple[Tensor, Tensor]:
        """The training loss of a batch, and its logits."""
        logits = self(inputs)
        return cross_entropy(logits, labels, label_smoothing=self.hparams["label_smoothing"]), logits

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.AdamW(self.parameters(), lr=self.hparams["lr"])

    def on_train_start(self) -> None:
        self._steps = self.trainer.estimated_stepping_batches
        if not 0 < self._steps < math.inf:
            raise ValueError("the one-cycle schedule needs an end: set trainer.max_epochs or max_steps")

    def on_train_batch_start(self, batch: Batch, batch_idx: int) -> None:
        # The schedule keeps no state, so a resumed run obeys a new rate or a new length.
        factor, momentum = one_cycle(self.global_step / self._steps)
        for group in self.trainer.optimizers[0].param_groups:
            group["lr"] = factor * self.hparams["lr"]
            group["betas"] = momentum, group["betas"][1]
            group["weight_decay"] = self.hparams["weight_decay"]

    def training_step(self, batch: Batch, batch_idx: int) -> Tensor:
        inputs, labels = batch
        loss, logits = self.loss(inputs, labels)
        self._count("train", logits, labels, loss.detach() * len(labels))
        return loss

    def on_train_batch_end(self, outputs: Any, batch: Batch, batch_idx: int) -> None:
        totals = self._totals["solver"]
        for layer in self._equilibria:
            for name, report in (("forward", layer.last_forward), ("backward", layer.last_backward)):
                if report is not None:
                    totals[f"{name}_iterations"] += report.iterations
                    totals[f"{name}_residual"] += report.residual.max()
            totals["count"] += 1

    def validation_step(self, batch: Batch, batch_idx: int) -> None:
        self._evaluate("val", *batch)

    def test_step(self, batch: Batch, batch_idx: int) -> None:
        self._evaluate("test", *batch)

    def on_train_epoch_end(self) -> None:
        figures = self._means("train")
        if not math.isfinite(figures["train_loss"]):
            raise ValueError(f"the loss is {figures['train_loss']}: training diverged; lower model.lr")
        self.log_dict(figures, prog_bar=True, sync_dist=True)
        if self._equilibria:
            with torch.no_grad():
                log_norm = max(float(layer.log_norm()) for layer in self._equilibria)
            self.log_dict({**self._means("solver"), "log_norm": log_norm}, sync_dist=True)

    def on_validation_epoch_end(self) -> None:
        self.log_dict(self._means("val"), prog_bar=True, sync_dist=True)

    def on_test_epoch_end(self) -> None:
        self.log_dict(self._means("test"), sync_dist=True)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint[FORMAT_KEY] = FORMAT

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Refuse weights that were trained for another network."""
        saved = _structure(checkpoint["hyper_parameters"])
        for key, value in _structure(self.hparams).items():
            if saved.get(key) != value:
                raise ValueError(
                    f"{key} is {value!r}, but the checkpoint was trained with {saved.get(key)!r}"
                )

    def _evaluate(self, stage: str, inputs: Tensor, labels: Tensor) -> None:
        logits = self(inputs)
        self._count(stage, logits, labels, cross_entropy(logits, labels, reduction="sum"))

    def _count(self, stage: str, logits: Tensor, labels: Tensor, loss_sum: Tensor) -> None:
        totals = self._totals[stage]
        totals[f"{stage}_loss"] += loss_sum
        totals[f"{stage}_accuracy"] += (logits.argmax(1) == labels).sum()
        totals["count"] += len(labels)

    def _means(self, group: str) -> dict[str, float]:
        """End a group's totals. Summing over processes before dividing is exact for unequal shards."""
        totals = self._totals.pop(group)
        local = torch.tensor([float(total) for total in totals.values()], device=self.device)
        sums = dict(zip(totals, self.trainer.strategy.reduce(local, reduce_op="sum").tolist(), strict=True))
        count = sums.pop("count")
        return {name: total / count for name, total in sums.items()}


def one_cycle(progress: float) -> tuple[float, float]:
    """The learning rate as a share of its peak, and the momentum, at ``progress`` in [0, 1].

    The rate rises on a cosine from 1/25 over the first 30% of the steps, then falls on another to zero.
    """
    floor, distance = (1 / 25, 1 - progress / 0.3) if progress < 0.3 else (0.0, (progress - 0.3) / 0.7)
    height = (1 + math.cos(math.pi * min(distance, 1))) / 2
    return floor + (1 - floor) * height, 0.95 - 0.1 * height


def _structure(settings: Any) -> dict[str, Any]:
    """The settings that give the weights their meaning."""
    structure = {
        "the data's shape": tuple(settings["input_shape"]),
        "the number of classes": settings["classes"],
        "the length of model.layers": len(settings["layers"]),
    }
    for index, layer in enumerate(complete(settings["layers"])):
        structure |= {f"model.layers[{index}].{key}": layer[key] for key in layer if key not in ADJUSTABLE}
    return structure
