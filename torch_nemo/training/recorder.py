"""The callback that fills a run's folder."""

import csv
import json
import time
import zlib
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.callbacks import Checkpoint

from torch_nemo.training import checkpoints
from torch_nemo.training.architecture import count_parameters
from torch_nemo.training.curves import plot_curves
from torch_nemo.training.folders import CHECKPOINT, CONFIG, CURVES, METRICS, SUMMARY
from torch_nemo.training.learner import Learner
from torch_nemo.training.survey import Survey
from torch_nemo.training.tasks import DataModule

# The shares that a test prints if it has them, by their names after ``test_``.
_SHARES = {"accuracy": "accuracy", "balanced_accuracy": "balanced accuracy", "auc": "AUC"}
# Likewise the errors of a regression, which are in the target's units.
_ERRORS = {"rmse": "root mean squared error", "mae": "mean absolute error"}


class Recorder(Checkpoint):
    """Write a run's outputs into ``folder``, from the first process only.

    As a ``Checkpoint``, it runs after the model has logged the epoch's figures.

    Args:
        data: The run's data.
        config: The resolved config, as YAML.
        options: The values of ``checkpoints.RUN_OPTIONS``.
        save_checkpoints: Whether to save a checkpoint after each epoch.
        print_epochs: Whether to print a line after each epoch.
    """

    def __init__(
        self,
        data: DataModule | Survey,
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
        checkpoint[checkpoints.RUN_OPTIONS_KEY] = self.options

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
        best = pl_module.kept_epoch if isinstance(pl_module, Learner) else None
        kept = next((row for row in self.history if row["epoch"] == best), last)
        figures = _figures(trainer)
        summary = {
            **figures,
            **{
                f"val_{name}": kept.get(f"val_{name}")
                for name in _SHARES | _ERRORS
                if f"test_{name}" in figures
            },
            **({} if best is None else {"best_epoch": best}),
            "parameters": count_parameters(pl_module),
            "training_seconds": last.get("seconds"),
            "epochs": last.get("epoch"),
            "data": self.data.name,
            "seed": self.options["seed_everything"],
        }
        (self.folder / SUMMARY).write_text(json.dumps(summary, indent=2) + "\n", encoding="utf-8")
        if best is not None:
            print(f"Best epoch by validation: {best}")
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
        checkpoints.save(trainer, self.folder / CHECKPOINT)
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


def _checksum(model: LightningModule) -> int:
    checksum = 0
    for tensor in (*model.parameters(), *model.buffers()):
        checksum = zlib.crc32(tensor.detach().cpu().flatten().view(torch.uint8).numpy().data, checksum)
    return checksum


def _epoch_line(row: dict[str, float]) -> str:
    losses = [f"{name} {value:.4f}" for name, value in row.items() if name.endswith("_loss")]
    accuracies = [
        f"{name} {value:.2%}" for name, value in row.items() if name.endswith(("_accuracy", "_auc"))
    ]
    return f"Epoch {row['epoch']}: {', '.join(losses + accuracies)}, {row['seconds']:.1f} s"


def _number(text: str) -> float:
    return int(text) if text.isdigit() else float(text)


def _figures(trainer: Trainer) -> dict[str, float]:
    """The logged figures, cut to the digits that float32 holds."""
    return {name: float(f"{float(value):.6g}") for name, value in sorted(trainer.callback_metrics.items())}
