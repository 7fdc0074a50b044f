"""What every task's model shares: the optimiser, its schedule, the epoch's figures and the best epoch."""

import math
from collections import defaultdict
from collections.abc import Mapping
from contextlib import nullcontext
from functools import cached_property
from pathlib import Path
from typing import Any, ClassVar, get_args

import torch
from lightning.pytorch import Callback, LightningModule
from lightning.pytorch.cli import ReduceLROnPlateau, instantiate_class
from torch import Tensor

from torch_nemo.errors import check_choice, check_number
from torch_nemo.training.best_epoch import BestEpoch, Monitor
from torch_nemo.training.data_module import TaskData
from torch_nemo.training.half_weights import keep_data_precision
from torch_nemo.training.networks.building import ADJUSTABLE, complete, layers_from_a_checkpoint
from torch_nemo.training.networks.equilibria import (
    largest_log_norm,
    solve_figures,
    solving_modules,
    take_gammas,
)
from torch_nemo.training.networks.feedback import decay_toward_start
from torch_nemo.training.objectives import Classification, Objective, Regression
from torch_nemo.training.optimisation import Optimisation, one_cycle
from torch_nemo.training.schema import TargetScale
from torch_nemo.training.totals import Totals

FORMAT = 3
FORMAT_KEY = "torch_nemo_format"
TASK_KEY = "torch_nemo_task"
SCHEMA_KEY = "torch_nemo_schema"
#: For a user's own module, this key holds the name of its class and the gammas that it was built with.
MODULE_KEY = "torch_nemo_module"


class Learner(LightningModule):
    """A network, trained for an objective with AdamW on a one-cycle schedule.

    A subclass saves its arguments as hyperparameters, with ``layers``, ``lr`` and ``weight_decay`` among
    them. It sets ``network``, whose last parameter is its head's, and defines :meth:`outputs_and_targets`.
    """

    #: What a checkpoint calls this kind of model.
    task_name: ClassVar[str]
    #: The arguments that come from the data module's attributes of the same names, and not from the user.
    data_facts: ClassVar[tuple[str, ...]]
    #: The facts that give the weights their meaning, with their names in a message.
    fixed_facts: ClassVar[tuple[tuple[str, str], ...]] = ()
    network: Any
    #: Another optimiser or schedule, which a command sets.
    optimisation = Optimisation()

    def __init__(self) -> None:
        super().__init__()
        self.totals: defaultdict[str, Totals] = defaultdict(Totals)

    # What a task defines.

    def outputs_and_targets(self, batch: Any) -> tuple[Tensor, Tensor]:
        """The network's outputs for the rows of a batch that count, and the targets of those rows."""
        raise NotImplementedError(f"{type(self).__name__} must define outputs_and_targets")

    @property
    def scale(self) -> TargetScale | None:
        """The scale of the targets. A classification has none."""
        return TargetScale.unpacked(self.hparams.get("target_scale"))

    @property
    def objective(self) -> Objective:
        if self.scale:
            return Regression(self.scale.std)
        return Classification(self.hparams.get("label_smoothing", 0.0))

    def start_from(self, data: Any) -> None:
        """Set the weights of a new run from its data. By default they stay as they were drawn."""

    def try_out(self) -> None:
        """Check a network that may not fit the data, before the run starts. One that we built does fit."""

    def draw(self, data: Any, folder: Path) -> None:
        """Put the task's own pictures of a tested model into the run's folder. By default there are none."""

    # Training.

    def check_shared_options(self) -> None:
        """Refuse a rate, a decay, a smoothing or a monitor that is out of range."""
        options = self.hparams
        if not 0 < options["lr"] < math.inf:
            raise ValueError(f"model.lr must be positive and finite, got {options['lr']}")
        check_number("model.weight_decay", options["weight_decay"], "finite and at least 0", lambda x: x >= 0)
        smoothing = options.get("label_smoothing", 0)
        check_number("model.label_smoothing", smoothing, "in [0, 1)", lambda share: 0 <= share < 1)
        check_choice("model.monitor", options.get("monitor") or "last", get_args(Monitor))
        if options.get("monitor") == "auc" and options.get("classes") != 2:
            raise ValueError(
                f"model.monitor auc needs two classes, and the data has {options.get('classes')}"
            )

    @cached_property
    def best_epoch(self) -> BestEpoch:
        return BestEpoch()

    def configure_callbacks(self) -> Callback:
        return self.best_epoch

    def setup(self, stage: str) -> None:
        keep_data_precision(self.trainer)

    def configure_optimizers(self) -> Any:
        own_optimizer, own_scheduler = self.optimisation
        if own_optimizer:
            optimizer = instantiate_class(self.parameters(), dict(own_optimizer))
        else:
            optimizer = self.new_optimizer()
            optimizer.param_groups[0]["weight_decay"] = self.hparams["weight_decay"]
        self.add_hooks(optimizer)
        if not own_scheduler:
            return optimizer
        scheduler = instantiate_class(optimizer, dict(own_scheduler))
        monitor = {"monitor": scheduler.monitor} if isinstance(scheduler, ReduceLROnPlateau) else {}
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": scheduler, **monitor}}

    def add_hooks(self, optimizer: torch.optim.Optimizer) -> None:
        """Adjust the optimiser's steps. Other optimisers than AdamW and ours decay weights in another way."""
        if not self.optimisation.optimizer or isinstance(optimizer, torch.optim.AdamW):
            decay_toward_start(optimizer, self)

    def new_optimizer(self) -> torch.optim.Optimizer:
        if any(parameter.dtype == torch.float16 for parameter in self.parameters()):
            raise ValueError(
                "float16 weights (trainer.precision 16-true) cannot be trained: AdamW's squared gradients "
                "and its epsilon underflow to 0, and it divides by them. Use 16-mixed, bf16-mixed or "
                "bf16-true."
            )
        return torch.optim.AdamW(self.parameters(), lr=self.hparams["lr"])

    def on_train_start(self) -> None:
        self.total_steps = self.trainer.estimated_stepping_batches
        if self.optimisation.is_one_cycle and not 0 < self.total_steps < math.inf:
            raise ValueError("the one-cycle schedule needs an end: set trainer.max_epochs or max_steps")

    def on_train_epoch_start(self) -> None:
        self.totals.clear()  # A finder's trial may have been cut short.

    def on_train_batch_start(self, batch: Any, batch_idx: int) -> None:
        if not self.optimisation.is_one_cycle:
            return
        # The schedule keeps no state, so a resumed run obeys a new rate or a new length.
        factor, momentum = one_cycle(self.global_step / self.total_steps)
        for group in self.trainer.optimizers[0].param_groups:
            if not self.trainer.lr_scheduler_configs:  # A callback's scheduler takes the rate over.
                group["lr"] = factor * self.hparams["lr"]
            group["betas"] = momentum, group["betas"][1]
            group["weight_decay"] = self.hparams["weight_decay"]

    def training_step(self, batch: Any, batch_idx: int) -> Tensor:
        outputs, targets = self.outputs_and_targets(batch)
        loss = self.objective.loss(outputs, targets)
        self.count("train", outputs, targets, train_loss=loss.detach() * len(targets))
        return loss

    def validation_step(self, batch: Any, batch_idx: int) -> None:
        self.evaluate("val", batch)

    def test_step(self, batch: Any, batch_idx: int) -> None:
        self.evaluate("test", batch)

    def evaluate(self, stage: str, batch: Any) -> None:
        """Count a batch for validation or testing. In one of several processes, the last may be None."""
        if batch is not None:
            self.count(stage, *self.outputs_and_targets(batch))

    # The figures of an epoch.

    def count(self, stage: str, outputs: Tensor, targets: Tensor, **sums: Tensor) -> None:
        """Add rows to the stage's scores, and the ``sums`` over them to its other figures."""
        self.totals[stage].add(len(targets), **sums)
        self.totals[stage].measured.append(self.objective.measure(outputs, targets))

    def on_train_batch_end(self, outputs: Any, batch: Any, batch_idx: int) -> None:
        for direction, totals in self._solves().items():
            self.totals[direction].add(totals.count, **totals.sums)
        if self.trainer.loggers:
            self.log_dict(self.step_figures(outputs), on_step=True, on_epoch=False)

    def step_figures(self, outputs: Any) -> dict[str, float]:
        """The figures of the training step that has just given these ``outputs``."""
        figures = {"train_loss": float(outputs["loss"]) * self.trainer.accumulate_grad_batches}
        for totals in self._solves().values():
            figures |= totals.means()
        return {f"{name}_step": value for name, value in figures.items()}

    def _solves(self) -> dict[str, Totals]:
        """The last solves of all modules, in each direction."""
        totals = {"forward": Totals(), "backward": Totals()}
        for module in solving_modules(self.network).values():
            for direction, report in (("forward", module.last_forward), ("backward", module.last_backward)):
                if report is not None:
                    totals[direction].add(1, **solve_figures(direction, report))
        return totals

    def on_train_epoch_end(self) -> None:
        figures = self._end_stage("train")
        # A search for the learning rate, which steps its scheduler with each batch, is meant to diverge.
        searching = any(config.interval == "step" for config in self.trainer.lr_scheduler_configs)
        if not (searching or math.isfinite(figures["train_loss"])):
            raise ValueError(f"the loss is {figures['train_loss']}: training diverged; lower model.lr")
        self.log_dict(figures, prog_bar=True, sync_dist=True)
        solves = self._end_stage("forward") | self._end_stage("backward")
        if (log_norm := largest_log_norm(self.network)) is not None:
            solves["log_norm"] = log_norm
        self.log_dict(solves, sync_dist=True)

    def on_validation_epoch_end(self) -> None:
        figures = self._end_stage("val")
        self.best_epoch.scores = {name.removeprefix("val_"): value for name, value in figures.items()}
        self.log_dict(figures, prog_bar=True, sync_dist=True)

    def on_test_epoch_end(self) -> None:
        self.log_dict(self._end_stage("test"), sync_dist=True)

    def _end_stage(self, stage: str) -> dict[str, float]:
        """The stage's figures, over all processes. Its totals start again."""
        totals = self.totals.pop(stage, Totals()).gathered()
        scores = self.objective.scores(torch.cat(totals.measured)) if totals.measured else {}
        # The loss that training minimises may have smoothing and penalties in it.
        if stage == "train" and scores:
            scores["plain_loss"] = scores.pop("loss")
        return {f"{stage}_{name}": value for name, value in scores.items()} | totals.means()

    # Checkpoints.

    @classmethod
    def load_from_checkpoint(cls, *arguments: Any, **options: Any) -> Any:
        """As Lightning's. A solver of the user's own is built only if ``layers`` names it again."""
        with nullcontext() if "layers" in options else layers_from_a_checkpoint():
            return super().load_from_checkpoint(*arguments, **options)

    def load_state_dict(self, state_dict: Mapping[str, Any], *arguments: Any, **options: Any) -> Any:
        """As PyTorch's, but each layer takes the ``gamma`` that it had when the weights were saved."""
        take_gammas(self, state_dict)
        return super().load_state_dict(state_dict, *arguments, **options)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint[FORMAT_KEY] = FORMAT
        checkpoint[TASK_KEY] = self.task_name
        data = getattr(self._trainer, "datamodule", None)
        if isinstance(data, TaskData):
            checkpoint[SCHEMA_KEY] = data.schema.to_plain()
        if data is not None and not vars(type(data)).get("has_plain_options"):
            # A user's own data module may have any objects as its arguments.
            for key in [key for key in checkpoint if key.startswith("datamodule_")]:
                del checkpoint[key]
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

    def _structure(self, settings: Mapping[str, Any]) -> dict[str, Any]:
        """The settings that give the weights their meaning, by their names in a message."""
        structure = {title: settings.get(name) for name, title in self.fixed_facts}
        structure = {
            title: tuple(fact) if isinstance(fact, list) else fact for title, fact in structure.items()
        }
        structure["the task"] = "regression" if settings.get("target_scale") else "classification"
        structure["model.linear_path"] = bool(settings.get("linear_path"))
        structure["model.linear_order"] = settings.get("linear_order") or 0
        structure["the length of model.layers"] = len(settings["layers"])
        for index, layer in enumerate(complete(settings["layers"])):
            structure |= {
                f"model.layers[{index}].{key}": layer[key] for key in layer if key not in ADJUSTABLE
            }
        return structure
