"""The LightningModule for images and tables: its loss and its figures."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, Literal

import torch
from torch import Tensor, nn
from torch.nn.functional import cross_entropy, mse_loss

from torch_nemo import certify
from torch_nemo.certify.propagation import METHODS, ball
from torch_nemo.certify.stages import Box
from torch_nemo.errors import check_choice, check_number
from torch_nemo.nn import Normalize
from torch_nemo.training.architecture import LayerConfig, build_network, complete
from torch_nemo.training.batch_norm import has_batch_norm, run_and_fold
from torch_nemo.training.data import ImageData
from torch_nemo.training.learner import SCHEMA_KEY, Learner, widened
from torch_nemo.training.robustness import (
    CERTIFYING,
    attack,
    initialise_for_intervals,
    shrunk,
    worst_case_loss,
)

Batch = tuple[Tensor, Tensor]


class Classifier(Learner):
    """A stack of layers under a linear head, trained with AdamW on a one-cycle schedule.

    >>> Classifier([5], classes=3, mean=[0.0], std=[1.0])(torch.ones(2, 5)).shape
    torch.Size([2, 3])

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
        epsilon: Above 0, train to be certified in this ℓ∞ radius, in the units of the raw inputs, and
            report the certified accuracy there.
        epsilon_factor: Training uses this multiple of epsilon.
        ramp_start: The share of the steps after which the training radius starts to rise from 0.
        ramp_end: The share of the steps by which it has reached its full value.
        clean_weight: The weight of the ordinary loss at the full radius; the worst-case loss gets the rest.
        bounds: The bounds behind the worst-case loss. Linear ones are tighter and slower.
        clip: Whether inputs, and so the boxes around them, lie in [0, 1].
        lipschitz_weight: The weight of a penalty on the network's Lipschitz bound.
        init: How the hidden layers' input weights are drawn: as in torch.nn, or so that intervals keep
            their width from layer to layer.
        attack_steps: Above 0, the ordinary loss is taken on inputs attacked by this many steps of PGD.
        box_share: Below 1, the worst-case loss covers only this share of the radius, around the attacked
            input.
        target_scale: For regression, the mean and the standard deviation of the training targets. The
            network then has one output, in the targets' units, and is trained on the squared error.
    """

    task_name = "samples"
    network: nn.Sequential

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
        epsilon: float = 0.0,
        epsilon_factor: float = 1.0,
        ramp_start: float = 0.05,
        ramp_end: float = 0.5,
        clean_weight: float = 0.0,
        bounds: Literal["interval", "linear"] = "interval",
        clip: bool = True,
        lipschitz_weight: float = 0.0,
        init: Literal["torch", "interval"] = "torch",
        attack_steps: int = 0,
        box_share: float = 1.0,
        target_scale: Sequence[float] | None = None,
    ) -> None:
        super().__init__()
        layers = complete(layers)
        self.save_hyperparameters()
        self.check_shared_options()
        for key in ("epsilon", "epsilon_factor", "lipschitz_weight"):
            check_number(f"model.{key}", self.hparams[key], "finite and at least 0", lambda value: value >= 0)
        for key in ("clean_weight", "ramp_start"):
            check_number(f"model.{key}", self.hparams[key], "in [0, 1)", lambda value: 0 <= value < 1)
        check_number("model.ramp_end", ramp_end, "from ramp_start to 1", lambda end: ramp_start <= end <= 1)
        check_choice("model.bounds", bounds, METHODS)
        check_choice("model.init", init, ("torch", "interval"))
        _check_attack(attack_steps, box_share, epsilon)
        if (epsilon or lipschitz_weight) and any(entry["type"] == "dropout" for entry in layers):
            raise ValueError(
                "model.epsilon and model.lipschitz_weight cannot train dropout layers, "
                "which have no bounds in training mode"
            )
        if target_scale and epsilon:
            raise ValueError("model.epsilon certifies classes, and this target is a quantity")
        self.network = build_network(layers, input_shape, classes, mean, std)
        if init == "interval":
            initialise_for_intervals(self.network)
        if target_scale:
            centre, spread = target_scale
            self.network.append(Normalize(-centre / spread, 1 / spread))  # back into the targets' units

    @staticmethod
    def data_structure(settings: Mapping[str, Any]) -> dict[str, Any]:
        return {
            "the data's shape": tuple(settings["input_shape"]),
            "the number of classes": settings["classes"],
            "the task": "regression" if settings.get("target_scale") else "classification",
        }

    def forward(self, inputs: Tensor) -> Tensor:
        """The logits ``(N, classes)`` of raw inputs ``(N, *input_shape)``."""
        return self.network(inputs)

    def loss(self, inputs: Tensor, labels: Tensor) -> tuple[Tensor, Tensor]:
        """The training loss of a batch, and its logits."""
        options, ramp = self.hparams, self._ramp()
        weight = ramp * (1 - options["clean_weight"])
        network = self.network
        if (ramp > 0 or options["lipschitz_weight"]) and has_batch_norm(network):
            logits, network = run_and_fold(network, inputs)
        else:
            with torch.set_grad_enabled(weight < 1):
                logits = self(inputs)
        if ramp > 0:
            box = ball(inputs, ramp * options["epsilon_factor"] * options["epsilon"], self._clip)
            loss = self._robust_loss(network, box, labels, logits, weight)
        else:
            loss = self._ordinary_loss(logits, labels)
        if options["lipschitz_weight"]:
            loss = loss + options["lipschitz_weight"] * certify.lipschitz_bound(network, inputs.shape[1:])
        return loss, logits

    def _ordinary_loss(self, logits: Tensor, labels: Tensor) -> Tensor:
        if self.hparams["target_scale"]:
            return self._plain_loss_sum(logits, labels) / len(labels)
        return cross_entropy(widened(logits), labels, label_smoothing=self.hparams["label_smoothing"])

    def _plain_loss_sum(self, logits: Tensor, labels: Tensor) -> Tensor:
        """With no smoothing and no penalty, summed over the batch."""
        if scale := self.hparams["target_scale"]:
            outputs = widened(logits[:, 0])
            return mse_loss(outputs, labels.to(outputs), reduction="sum") / scale[1] ** 2
        return cross_entropy(widened(logits), labels, reduction="sum")

    def _robust_loss(
        self, network: nn.Module, box: Box, labels: Tensor, logits: Tensor, weight: float
    ) -> Tensor:
        """The worst-case loss with ``weight``, and the ordinary one, clean or attacked, with the rest."""
        steps, share = self.hparams["attack_steps"], self.hparams["box_share"]
        if steps and (weight < 1 or share < 1):
            attacked = attack(network, box, labels, steps)
            box = shrunk(box, attacked, share)
            if weight < 1:
                logits = network(attacked)
        worst = worst_case_loss(network, box, labels, self.hparams["bounds"])
        return (1 - weight) * self._ordinary_loss(logits, labels) + weight * worst

    @property
    def _clip(self) -> tuple[float, float] | None:
        return (0.0, 1.0) if self.hparams["clip"] else None

    def _ramp(self) -> float:
        """How far the training radius has risen, from 0 to 1."""
        if not self.hparams["epsilon"]:
            return 0.0
        start, end = (self.total_steps * self.hparams[key] for key in ("ramp_start", "ramp_end"))
        return min(1.0, max(0.0, (self.global_step + 1 - start) / max(end - start, 1)))

    def training_step(self, batch: Batch, batch_idx: int) -> Tensor:
        inputs, labels = self._typed(batch)
        loss, logits = self.loss(inputs, labels)
        self._count("train", logits, labels, loss.detach() * len(labels))
        self.totals["train"].add(0, train_plain_loss=self._plain_loss_sum(logits.detach(), labels))
        return loss

    def validation_step(self, batch: Batch, batch_idx: int) -> None:
        self._evaluate("val", *self._typed(batch))

    def test_step(self, batch: Batch, batch_idx: int) -> None:
        self._evaluate("test", *self._typed(batch))

    def end_totals(self, group: str) -> dict[str, float]:
        figures = super().end_totals(group)
        if f"{group}_mae" in figures:
            plain = figures["train_plain_loss" if group == "train" else f"{group}_loss"]
            figures[f"{group}_rmse"] = math.sqrt(plain) * self.hparams["target_scale"][1]
        return figures

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_save_checkpoint(checkpoint)
        data = getattr(self._trainer, "datamodule", None)
        if isinstance(data, ImageData):
            checkpoint[SCHEMA_KEY] = data.schema.to_plain()
        if (
            data is not None and type(data) is not ImageData
        ):  # A user's own, whose arguments may be any objects.
            for key in [key for key in checkpoint if key.startswith("datamodule_")]:
                del checkpoint[key]

    def _typed(self, batch: Batch) -> Batch:
        """A user's own loader may give float64 inputs, narrow integers, or a column of labels."""
        inputs, labels = batch
        if inputs.dtype == torch.float64:
            inputs = inputs.to(self.dtype)
        return inputs, labels.flatten() if self.hparams["target_scale"] else labels.flatten().long()

    def _evaluate(self, stage: str, inputs: Tensor, labels: Tensor) -> None:
        logits = self(inputs)
        self._count(stage, logits, labels, self._plain_loss_sum(logits, labels))
        if epsilon := self.hparams["epsilon"]:
            proved = certify.certified(self.network, inputs, labels, epsilon, self._clip, solver=CERTIFYING)
            name = "certified_accuracy" if stage == "test" else "val_certified_accuracy"
            self.totals[stage].add(0, **{name: proved.sum()})

    def _count(self, stage: str, logits: Tensor, labels: Tensor, loss_sum: Tensor) -> None:
        if self.hparams["target_scale"]:
            error = (widened(logits.detach()[:, 0]) - labels).abs().sum()
            self.totals[stage].add(len(labels), **{f"{stage}_loss": loss_sum, f"{stage}_mae": error})
            return
        correct = (logits.argmax(1) == labels).sum()
        self.totals[stage].add(len(labels), **{f"{stage}_loss": loss_sum, f"{stage}_accuracy": correct})


def _check_attack(steps: int, box_share: float, epsilon: float) -> None:
    if type(steps) is not int or steps < 0:
        raise ValueError(f"model.attack_steps must be an integer of at least 0, got {steps!r}")
    check_number("model.box_share", box_share, "in (0, 1]", lambda share: 0 < share <= 1)
    if steps and not epsilon:
        raise ValueError("model.attack_steps needs a radius to attack in: set model.epsilon above 0")
    if box_share < 1 and not steps:
        raise ValueError("model.box_share needs an attack to place its box: set model.attack_steps above 0")
