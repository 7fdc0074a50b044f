"""The callback that fills a run's folder."""

import csv
import json
import os
import time
import warnings
import zlib
from pathlib import Path
from typing import Any, Protocol

import torch
from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.callbacks import Checkpoint

from torch_nemo.training.learner import Learner
from torch_nemo.training.networks.building import count_parameters
from torch_nemo.training.networks.feedback import dead_feedback
from torch_nemo.training.runs.curves import plot_curves
from torch_nemo.training.runs.folders import CHECKPOINT, CONFIG, CURVES, METRICS, SUMMARY

#: The options outside ``model`` and ``data`` that a checkpoint remembers, and the key that holds them.
RUN_OPTIONS_KEY = "torch_nemo_options"
RUN_OPTIONS = (
    "seed_everything",
    "trainer.max_epochs",
    "trainer.max_steps",
    "trainer.precision",
    "trainer.accumulate_grad_batches",
    "trainer.gradient_clip_val",
    "trainer.gradient_clip_algorithm",
)

# The shares that a test prints if it has them, by their names after ``test_``.
_SHARES = {"accuracy": "accuracy", "balanced_accuracy": "balanced accuracy", "auc": "AUC"}
# Likewise the errors of a regression, which are in the target's units.
_ERRORS = {"rmse": "root mean squared error", "mae": "mean absolute error"}


class Described(Protocol):
    """The data of a run, be it one of the package's data modules or the facts about a user's."""

    @property
    def name(self) -> str: ...

    def describe(self) -> str: ...


class Recorder(Checkpoint):
    """Write a run's outputs into ``folder``, from the first process only.

    As a ``Checkpoint``, it runs after the model has logged the epoch's figures.

    Args:
        data: The run's data.
        config: The resolved config, as YAML.
        options: The values of ``RUN_OPTIONS``.
        save_checkpoints: Whether to save a checkpoint after each epoch.
        print_epochs: Whether to print a line after each epoch.
    """

    def __init__(
        self,
        data: Described,
        config: str,
        options: dict[str, Any],
        save_checkpoints: bool,
        print_epochs: bool,
    ) -> None:
        self.data, self.config, self.options = data, config, options
        self.save_checkpoints, self.print_epochs = save_checkpoints, print_epochs
        self.history: list[dict[str, float]] = []
        self.folder = Path()
        self._started = 0.0
        self._validation: dict[str, float] = {}
        self._saved_weights: int | None = None
        self._dead_layers: set[str] = set()

    def read_history(self) -> None:
        """Catch up with the copy of this recorder that trained in a spawned process."""
        if (self.folder / METRICS).is_file():
            with (self.folder / METRICS).open(newline="", encoding="utf-8") as file:
                rows = list(csv.DictReader(file))
            self.history = [{name: _number(text) for name, text in row.items() if text} for row in rows]

    def state_dict(self) -> dict[str, Any]:
        return {"history": self.history}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.history = list(state_dict["history"])

    def on_save_checkpoint(
        self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        checkpoint[RUN_OPTIONS_KEY] = self.options

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        self.folder = trainer.strategy.broadcast(self.folder)

    def on_test_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if trainer.is_global_zero and not (self.folder / CONFIG).stat().st_size:
            self._write_config()

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if trainer.is_global_zero:
            self._write_config()
        self._started = time.perf_counter() - (self.history[-1]["seconds"] if self.history else 0)

    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if not trainer.sanity_checking:
            self._validation = {
                name: value for name, value in _figures(trainer).items() if name.startswith("val_")
            }

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        seconds = round(time.perf_counter() - self._started, 3)
        row = {"epoch": trainer.current_epoch + 1, "step": trainer.global_step, "seconds": seconds}
        # Lightning keeps the last validation's figures through the epochs that have none.
        fresh = {name: value for name, value in _figures(trainer).items() if not name.startswith("val_")}
        self.history.append(row | fresh | self._validation)
        self._validation = {}
        if trainer.is_global_zero:
            self._write_metrics()
        if self.save_checkpoints:
            self._save(trainer, pl_module)
        if self.print_epochs and trainer.is_global_zero:
            print(_epoch_line(self.history[-1]), flush=True)
        for name, message in dead_feedback(pl_module).items():
            if name not in self._dead_layers and trainer.is_global_zero:
                warnings.warn(message, stacklevel=1)
            self._dead_layers.add(name)

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """Save again if a callback has just replaced the weights, as those that average them do."""
        changed = self.save_checkpoints and _checksum(pl_module) != self._saved_weights
        if trainer.strategy.reduce_boolean_decision(changed, all=False):
            self._save(trainer, pl_module)

    def on_fit_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if trainer.is_global_zero and self.history:
            self._write_metrics()
            plot_curves(self.history, self.data.describe(), self.folder / CURVES)

    def on_test_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if not trainer.is_global_zero:
            return
        last = self.history[-1] if self.history else {}
        assert isinstance(pl_module, Learner)
        best = pl_module.best_epoch.best
        kept = (
            last if best is None else {f"val_{name}": _rounded(value) for name, value in best.scores.items()}
        )
        figures = _figures(trainer)
        summary = {
            **figures,
            **{
                f"val_{name}": kept.get(f"val_{name}")
                for name in _SHARES | _ERRORS
                if f"test_{name}" in figures
            },
            **({} if best is None else {"best_epoch": best.epoch}),
            "parameters": count_parameters(pl_module),
            "training_seconds": last.get("seconds"),
            "epochs": last.get("epoch"),
            "data": self.data.name,
            "seed": self.options["seed_everything"],
        }
        (self.folder / SUMMARY).write_text(json.dumps(summary, indent=2) + "\n", encoding="utf-8")
        pl_module.draw(self.data, self.folder)
        if best is not None:
            print(
                f"Best epoch by validation: {best.epoch or '0, the linear model that training started from'}"
            )
        for name, title in _SHARES.items():
            if f"test_{name}" in summary:
                print(f"Test {title}: {summary[f'test_{name}']:.2%}")
        for name, title in _ERRORS.items():
            if f"test_{name}" in summary:
                print(f"Test {title}: {summary[f'test_{name}']:.6g}")
        if "certified_accuracy" in summary:
            print(f"Certified at ε = {pl_module.hparams['epsilon']}: {summary['certified_accuracy']:.2%}")

    def _save(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if trainer.is_global_zero:
            for name in (SUMMARY, CURVES):  # Those of a run that goes on describe its earlier weights.
                (self.folder / name).unlink(missing_ok=True)
        _save_in_one_step(trainer, self.folder / CHECKPOINT)
        self._saved_weights = _checksum(pl_module)

    def _write_config(self) -> None:
        """If a run goes on with other options, keep those of its earlier epochs."""
        path = self.folder / CONFIG
        earlier = self.folder / f"config_until_epoch_{len(self.history)}.yaml"
        if path.read_text(encoding="utf-8") not in ("", self.config) and not earlier.exists():
            earlier.write_bytes(path.read_bytes())
        path.write_text(self.config, encoding="utf-8")

    def _write_metrics(self) -> None:
        columns = list(dict.fromkeys(name for row in self.history for name in row))
        with (self.folder / METRICS).open("w", newline="", encoding="utf-8") as file:
            writer = csv.DictWriter(file, columns)
            writer.writeheader()
            writer.writerows(self.history)


def _save_in_one_step(trainer: Trainer, path: Path) -> None:
    """Replace ``path`` so that a run that is killed meanwhile leaves the old file whole."""
    partial = path.with_name(f"{path.name}.partial")
    trainer.save_checkpoint(partial, weights_only=False)
    if trainer.is_global_zero:
        with partial.open("r+b") as file:
            os.fsync(file.fileno())
        partial.replace(path)


def _checksum(model: LightningModule) -> int:
    checksum = 0
    for tensor in (*model.parameters(), *model.buffers()):
        checksum = zlib.crc32(tensor.detach().cpu().flatten().view(torch.uint8).numpy().data, checksum)
    return checksum


def _epoch_line(row: dict[str, float]) -> str:
    formats = {"loss": ".4f", "accuracy": ".2%", "certified_accuracy": ".2%", "auc": ".2%", "rmse": ".4g"}
    names = {f"{stage}_{figure}": form for figure, form in formats.items() for stage in ("train", "val")}
    figures = [
        f"{name} {row[name]:{form}}" for name, form in names.items() if name in row and name != "train_auc"
    ]
    return f"Epoch {row['epoch']}: {', '.join(figures)}, {row['seconds']:.1f} s"


def _number(text: str) -> float:
    return int(text) if text.isdigit() else float(text)


def _figures(trainer: Trainer) -> dict[str, float]:
    return {name: _rounded(float(value)) for name, value in sorted(trainer.callback_metrics.items())}


def _rounded(value: float) -> float:
    """The value as Lightning logs it, in float32, cut to the digits which that holds."""
    return float(f"{torch.tensor(value, dtype=torch.float32).item():.6g}")
