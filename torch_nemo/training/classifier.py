"""The LightningModule: loss, optimiser and logged figures."""

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import Any, Literal

import torch
from lightning.pytorch import LightningModule
from torch import Tensor, nn
from torch.nn.functional import cross_entropy

from torch_nemo import certify
from torch_nemo.certify.propagation import METHODS, ball
from torch_nemo.certify.stages import Box
from torch_nemo.errors import check_choice, check_number
from torch_nemo.nn import EquilibriumLayer
from torch_nemo.training.architecture import ADJUSTABLE, LayerConfig, build_network, complete
from torch_nemo.training.batch_norm import has_batch_norm, run_and_fold
from torch_nemo.training.robustness import (
    CERTIFYING,
    attack,
    initialise_for_intervals,
    shrunk,
    worst_case_loss,
)
from torch_nemo.training.totals import Totals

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
    ) -> None:
        super().__init__()
        if not 0 < lr < math.inf:
            raise ValueError(f"model.lr must be positive and finite, got {lr}")
        layers = complete(layers)
        self.save_hyperparameters()
        for key in ("weight_decay", "epsilon", "epsilon_factor", "lipschitz_weight"):
            check_number(f"model.{key}", self.hparams[key], "finite and at least 0", lambda value: value >= 0)
        for key in ("label_smoothing", "clean_weight", "ramp_start"):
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
        self.network = build_network(layers, input_shape, classes, mean, std)
        if init == "interval":
            initialise_for_intervals(self.network)
        self._equilibria = [layer for layer in self.network if isinstance(layer, EquilibriumLayer)]
        self._totals: defaultdict[str, Totals] = defaultdict(Totals)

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
        return cross_entropy(_widened(logits), labels, label_smoothing=self.hparams["label_smoothing"])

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
        start, end = (self._steps * self.hparams[key] for key in ("ramp_start", "ramp_end"))
        return min(1.0, max(0.0, (self.global_step + 1 - start) / max(end - start, 1)))

    def configure_optimizers(self) -> torch.optim.Optimizer:
        if any(parameter.dtype == torch.float16 for parameter in self.parameters()):
            raise ValueError(
                "float16 weights (trainer.precision 16-true) cannot be trained: AdamW's squared gradients "
                "and its epsilon underflow to 0, and it divides by them. Use 16-mixed, bf16-mixed or "
                "bf16-true."
            )
        return torch.optim.AdamW(self.parameters(), lr=self.hparams["lr"])

    def on_train_start(self) -> None:
        self._steps = self.trainer.estimated_stepping_batches
        if not 0 < self._steps < math.inf:
            raise ValueError("the one-cycle schedule needs an end: set trainer.max_epochs or max_steps")

    def on_train_epoch_start(self) -> None:
        self._totals.clear()  # A finder's trial may have been cut short.

    def on_train_batch_start(self, batch: Batch, batch_idx: int) -> None:
        # The schedule keeps no state, so a resumed run obeys a new rate or a new length.
        factor, momentum = one_cycle(self.global_step / self._steps)
        for group in self.trainer.optimizers[0].param_groups:
            if not self.trainer.lr_scheduler_configs:  # A callback's scheduler takes the rate over.
                group["lr"] = factor * self.hparams["lr"]
            group["betas"] = momentum, group["betas"][1]
            group["weight_decay"] = self.hparams["weight_decay"]

    def training_step(self, batch: Batch, batch_idx: int) -> Tensor:
        inputs, labels = batch
        loss, logits = self.loss(inputs, labels)
        self._count("train", logits, labels, loss.detach() * len(labels))
        return loss

    def on_train_batch_end(self, outputs: Any, batch: Batch, batch_idx: int) -> None:
        for layer in self._equilibria:
            sums: dict[str, Tensor | float] = {}
            for name, report in (("forward", layer.last_forward), ("backward", layer.last_backward)):
                if report is not None:
                    sums[f"{name}_iterations"] = report.iterations
                    sums[f"{name}_residual"] = report.residual.max()
            self._totals["solver"].add(1, **sums)

    def validation_step(self, batch: Batch, batch_idx: int) -> None:
        self._evaluate("val", *batch)

    def test_step(self, batch: Batch, batch_idx: int) -> None:
        self._evaluate("test", *batch)

    def on_train_epoch_end(self) -> None:
        figures = self._means("train")
        # A search for the learning rate, which steps its scheduler with each batch, is meant to diverge.
        searching = any(config.interval == "step" for config in self.trainer.lr_scheduler_configs)
        if not (searching or math.isfinite(figures["train_loss"])):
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
        self._count(stage, logits, labels, cross_entropy(_widened(logits), labels, reduction="sum"))
        if epsilon := self.hparams["epsilon"]:
            proved = certify.certified(self.network, inputs, labels, epsilon, self._clip, solver=CERTIFYING)
            name = "certified_accuracy" if stage == "test" else "val_certified_accuracy"
            self._totals[stage].add(0, **{name: proved.sum()})

    def _count(self, stage: str, logits: Tensor, labels: Tensor, loss_sum: Tensor) -> None:
        correct = (logits.argmax(1) == labels).sum()
        self._totals[stage].add(len(labels), **{f"{stage}_loss": loss_sum, f"{stage}_accuracy": correct})

    def _means(self, group: str) -> dict[str, float]:
        """End a group's totals."""
        return self._totals.pop(group).means()


def _check_attack(steps: int, box_share: float, epsilon: float) -> None:
    if type(steps) is not int or steps < 0:
        raise ValueError(f"model.attack_steps must be an integer of at least 0, got {steps!r}")
    check_number("model.box_share", box_share, "in (0, 1]", lambda share: 0 < share <= 1)
    if steps and not epsilon:
        raise ValueError("model.attack_steps needs a radius to attack in: set model.epsilon above 0")
    if box_share < 1 and not steps:
        raise ValueError("model.box_share needs an attack to place its box: set model.attack_steps above 0")


def _widened(logits: Tensor) -> Tensor:
    """In at least float32, since a sum in half precision keeps two or three digits."""
    return logits.to(torch.promote_types(logits.dtype, torch.float32))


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
