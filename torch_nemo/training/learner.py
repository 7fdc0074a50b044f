"""What every model that the command trains shares: the optimiser, its schedule and the epoch's figures."""

import math
from collections import defaultdict
from collections.abc import Mapping
from typing import Any, ClassVar

import torch
from lightning.pytorch import LightningModule
from torch import Tensor

from torch_nemo.errors import check_number
from torch_nemo.nn import EquilibriumLayer
from torch_nemo.training.architecture import ADJUSTABLE, complete
from torch_nemo.training.totals import Totals

FORMAT = 2
FORMAT_KEY = "torch_nemo_format"
TASK_KEY = "torch_nemo_task"
SCHEMA_KEY = "torch_nemo_schema"


class Learner(LightningModule):
    """A network, trained with AdamW on a one-cycle schedule.

    A subclass saves the hyperparameters ``layers``, ``lr``, ``weight_decay`` and ``label_smoothing``, sets
    ``network``, whose last parameter is its head's, and has each step add its figures to ``totals[stage]``.
    """

    #: What a checkpoint calls this kind of model.
    task_name: ClassVar[str]
    network: Any

    def __init__(self) -> None:
        super().__init__()
        self.totals: defaultdict[str, Totals] = defaultdict(Totals)

    @staticmethod
    def data_structure(settings: Mapping[str, Any]) -> dict[str, Any]:
        """The facts about the data that give the weights their meaning, by their names in a message."""
        raise NotImplementedError

    @property
    def kept_epoch(self) -> int | None:
        """The epoch whose weights are saved and tested, counted from 1; None for the last."""
        return None

    def check_shared_options(self) -> None:
        """Refuse a rate, a decay or a smoothing that is out of range."""
        lr, decay, smoothing = (self.hparams[key] for key in ("lr", "weight_decay", "label_smoothing"))
        if not 0 < lr < math.inf:
            raise ValueError(f"model.lr must be positive and finite, got {lr}")
        check_number("model.weight_decay", decay, "finite and at least 0", lambda value: value >= 0)
        check_number("model.label_smoothing", smoothing, "in [0, 1)", lambda value: 0 <= value < 1)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        if any(parameter.dtype == torch.float16 for parameter in self.parameters()):
            raise ValueError(
                "float16 weights (trainer.precision 16-true) cannot be trained: AdamW's squared gradients "
                "and its epsilon underflow to 0, and it divides by them. Use 16-mixed, bf16-mixed or "
                "bf16-true."
            )
        return torch.optim.AdamW(self.parameters(), lr=self.hparams["lr"])

    def on_train_start(self) -> None:
        self.total_steps = self.trainer.estimated_stepping_batches
        if not 0 < self.total_steps < math.inf:
            raise ValueError("the one-cycle schedule needs an end: set trainer.max_epochs or max_steps")

    def on_train_epoch_start(self) -> None:
        self.totals.clear()  # A finder's trial may have been cut short.

    def on_train_batch_start(self, batch: Any, batch_idx: int) -> None:
        # The schedule keeps no state, so a resumed run obeys a new rate or a new length.
        factor, momentum = one_cycle(self.global_step / self.total_steps)
        for group in self.trainer.optimizers[0].param_groups:
            if not self.trainer.lr_scheduler_configs:  # A callback's scheduler takes the rate over.
                group["lr"] = factor * self.hparams["lr"]
            group["betas"] = momentum, group["betas"][1]
            group["weight_decay"] = self.hparams["weight_decay"]

    def on_train_batch_end(self, outputs: Any, batch: Any, batch_idx: int) -> None:
        for layer in self._equilibria:
            sums: dict[str, Tensor | float] = {}
            for name, report in (("forward", layer.last_forward), ("backward", layer.last_backward)):
                if report is not None:
                    sums[f"{name}_iterations"] = report.iterations
                    sums[f"{name}_residual"] = report.residual.max()
                    if report.relative_residual is not None:
                        sums[f"{name}_relative_residual"] = report.relative_residual.max()
            self.totals["solver"].add(1, **sums)

    def on_train_epoch_end(self) -> None:
        figures = self.end_totals("train")
        # A search for the learning rate, which steps its scheduler with each batch, is meant to diverge.
        searching = any(config.interval == "step" for config in self.trainer.lr_scheduler_configs)
        if not (searching or math.isfinite(figures["train_loss"])):
            raise ValueError(f"the loss is {figures['train_loss']}: training diverged; lower model.lr")
        self.log_dict(figures, prog_bar=True, sync_dist=True)
        if self._equilibria:
            with torch.no_grad():
                log_norm = max(float(layer.log_norm()) for layer in self._equilibria)
            self.log_dict({**self.end_totals("solver"), "log_norm": log_norm}, sync_dist=True)

    def on_validation_epoch_end(self) -> None:
        self.log_dict(self.end_totals("val"), prog_bar=True, sync_dist=True)

    def on_test_epoch_end(self) -> None:
        self.log_dict(self.end_totals("test"), sync_dist=True)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint[FORMAT_KEY] = FORMAT
        checkpoint[TASK_KEY] = self.task_name
        # An old torch saves a method with the schedule of weight averaging, and then refuses to load it.
        averagers = [state.get("scheduler_state") for state in checkpoint.get("callbacks", {}).values()]
        for schedule in filter(None, [*checkpoint.get("lr_schedulers", []), *averagers]):
            schedule.pop("anneal_func", None)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Refuse weights that were trained for another network."""
        saved = self._structure(checkpoint["hyper_parameters"])
        for key, value in self._structure(self.hparams).items():
            if saved.get(key) != value:
                raise ValueError(
                    f"{key} is {value!r}, but the checkpoint was trained with {saved.get(key)!r}"
                )

    def end_totals(self, group: str) -> dict[str, float]:
        """End a group's totals, and give its figures."""
        return self.totals.pop(group).means()

    @property
    def _equilibria(self) -> list[EquilibriumLayer]:
        return [layer for layer in self.network.modules() if isinstance(layer, EquilibriumLayer)]

    def _structure(self, settings: Mapping[str, Any]) -> dict[str, Any]:
        """The settings that give the weights their meaning."""
        structure = {**self.data_structure(settings), "the length of model.layers": len(settings["layers"])}
        for index, layer in enumerate(complete(settings["layers"])):
            structure |= {
                f"model.layers[{index}].{key}": layer[key] for key in layer if key not in ADJUSTABLE
            }
        return structure


def widened(logits: Tensor) -> Tensor:
    """In at least float32, since a sum in half precision keeps two or three digits."""
    return logits.to(torch.promote_types(logits.dtype, torch.float32))


def one_cycle(progress: float) -> tuple[float, float]:
    """The learning rate as a share of its peak, and the momentum, at ``progress`` in [0, 1].

    The rate rises on a cosine from 1/25 over the first 30% of the steps, then falls on another to zero.
    """
    floor, distance = (1 / 25, 1 - progress / 0.3) if progress < 0.3 else (0.0, (progress - 0.3) / 0.7)
    height = (1 + math.cos(math.pi * min(distance, 1))) / 2
    return floor + (1 - floor) * height, 0.95 - 0.1 * height
