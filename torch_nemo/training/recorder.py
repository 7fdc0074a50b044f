"""The callback that fills a run's folder."""

import csv
import itertools
import json
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.callbacks import Checkpoint

from torch_nemo.training import checkpoints
from torch_nemo.training.architecture import count_parameters
from torch_nemo.training.curves import plot_curves
from torch_nemo.training.data import ImageData

CONFIG, CHECKPOINT, METRICS, CURVES, SUMMARY = OUTPUTS = (
    "config.yaml",
    "last.ckpt",
    "metrics.csv",
    "curves.png",
    "summary.json",
)


class Recorder(Checkpoint):
    """Write a run's outputs, from the first process only.

    As a ``Checkpoint``, it runs after the model has logged the epoch's figures.

    Args:
        data: The run's data.
        config: The resolved config, as YAML.
        options: The values of ``checkpoints.RUN_OPTIONS``.
        save_checkpoints: Whether to save a checkpoint after each epoch.
    """

    def __init__(self, data: ImageData, config: str, options: dict[str, Any], save_checkpoints: bool) -> None:
        self.data, self.config, self.options, self.save_checkpoints = data, config, options, save_checkpoints
        self.history: list[dict[str, float]] = []
        self.folder = Path()
        self._claimed = False
        self._started = 0.0
        self._validation: dict[str, float] = {}

    def state_dict(self) -> dict[str, Any]:
        return {"history": self.history}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.history = list(state_dict["history"])

    def on_save_checkpoint(
        self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        checkpoint[checkpoints.RUN_OPTIONS_KEY] = self.options

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        if trainer.is_global_zero and not self._claimed:
            print(f"Data: {self.data.describe()}\nModel: {count_parameters(pl_module):,} parameters")

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._open_folder(trainer)

    def on_test_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._open_folder(trainer)

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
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
            checkpoints.save(trainer, self.folder / CHECKPOINT)

    def on_fit_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if trainer.is_global_zero and self.history:
            self._write_metrics()
            plot_curves(self.history, self.data.describe(), self.folder / CURVES)

    def on_test_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if not trainer.is_global_zero:
            return
        last = self.history[-1] if self.history else {}
        summary = {
            **_figures(trainer),
            "val_accuracy": last.get("val_accuracy"),
            "parameters": count_parameters(pl_module),
            "training_seconds": last.get("seconds"),
            "epochs": last.get("epoch"),
            "data": self.data.name,
            "seed": self.options["seed_everything"],
        }
        (self.folder / SUMMARY).write_text(json.dumps(summary, indent=2) + "\n", encoding="utf-8")
        print(f"Outputs: {self.folder}\nTest accuracy: {summary['test_accuracy']:.2%}")
        if "certified_accuracy" in summary:
            print(f"Certified at ε = {pl_module.hparams['epsilon']}: {summary['certified_accuracy']:.2%}")

    def _open_folder(self, trainer: Trainer) -> None:
        if self._claimed:
            return
        if trainer.is_global_zero:
            self.folder = claim_folder(Path(trainer.default_root_dir))
            (self.folder / CONFIG).write_text(self.config, encoding="utf-8")
        self.folder, self._claimed = trainer.strategy.broadcast(self.folder), True

    def _write_metrics(self) -> None:
        columns = list(dict.fromkeys(name for row in self.history for name in row))
        with (self.folder / METRICS).open("w", newline="", encoding="utf-8") as file:
            writer = csv.DictWriter(file, columns)
            writer.writeheader()
            writer.writerows(self.history)


def claim_folder(root: Path) -> Path:
    """``root`` if it holds no run, or else the first free one of ``root/run_2``, ``root/run_3``, ..."""
    folder, numbers = root, itertools.count(2)
    while True:
        folder.mkdir(parents=True, exist_ok=True)
        if not any((folder / name).exists() for name in OUTPUTS):
            with suppress(FileExistsError):  # Of runs that start together, only one can make the file.
                (folder / CONFIG).touch(exist_ok=False)
                return folder
        folder = root / f"run_{next(numbers)}"


def _figures(trainer: Trainer) -> dict[str, float]:
    """The logged figures, cut to the digits that float32 holds."""
    return {name: float(f"{float(value):.6g}") for name, value in sorted(trainer.callback_metrics.items())}
