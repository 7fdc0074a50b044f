"""The callback that fills a run's folder."""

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

from torch_nemo.training.best_epoch import put_best_first
from torch_nemo.training.data_module import TaskData
from torch_nemo.training.learner import Learner
from torch_nemo.training.networks.feedback import dead_feedback
from torch_nemo.training.runs.curves import plot_curves
from torch_nemo.training.runs.figures import (
    epoch_line,
    read_epochs,
    result_lines,
    rounded,
    summarise,
    write_metrics,
)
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
#: Beside those, this entry holds the classes that the run's options named, as text.
CLASSES = "classes"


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
        options: The values of ``RUN_OPTIONS``, and ``CLASSES``.
        save_checkpoints: Whether to save a checkpoint after each epoch.
        print_epochs: Whether to print a line after each epoch.
        row_every: If it is given, ``metrics.csv`` also gets a row after this many steps.
    """

    def __init__(
        self,
        data: Described,
        config: str,
        options: dict[str, Any],
        save_checkpoints: bool,
        print_epochs: bool,
        row_every: int | None = None,
    ) -> None:
        self.data = data
        self.config = config
        self.options = options
        self.save_checkpoints = save_checkpoints
        self.print_epochs = print_epochs
        self.row_every = row_every
        #: A row for each epoch.
        self.history: list[dict[str, float]] = []
        self._step_rows: dict[int, dict[str, float]] = {}
        self._is_saving = False
        self.folder = Path()
        self._started = 0.0
        self._validation: dict[str, float] = {}
        self._saved_weights: int | None = None
        self._dead_layers: set[str] = set()

    def read_history(self) -> None:
        """Catch up with the copy of this recorder that trained in a spawned process."""
        self.history = read_epochs(self.folder / METRICS)

    def state_dict(self) -> dict[str, Any]:
        return {"history": self.history, "step_rows": self._step_rows}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.history = list(state_dict["history"])
        self._step_rows = dict(state_dict.get("step_rows", {}))

    def on_save_checkpoint(
        self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        checkpoint[RUN_OPTIONS_KEY] = self.options
        if self._is_saving:  # A file that another callback saves holds the weights of its own moment.
            put_best_first(checkpoint)

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        self.folder = trainer.strategy.broadcast(self.folder)

    def on_test_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if trainer.is_global_zero and not (self.folder / CONFIG).stat().st_size:
            self._write_config()

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if trainer.is_global_zero:
            self._write_config()
        self._started = time.perf_counter() - (self.history[-1]["seconds"] if self.history else 0)

    def on_train_batch_end(
        self, trainer: Trainer, pl_module: LightningModule, outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        step = trainer.global_step
        if self.row_every and step and step % self.row_every == 0 and step not in self._step_rows:
            assert isinstance(pl_module, Learner)
            figures = {name: rounded(value) for name, value in pl_module.step_figures(outputs).items()}
            self._step_rows[step] = self._new_row(trainer) | figures

    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if not trainer.sanity_checking:
            self._validation = {
                name: value for name, value in _figures(trainer).items() if name.startswith("val_")
            }

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        # Lightning keeps the last validation's figures through the epochs that have none.
        fresh = {name: value for name, value in _figures(trainer).items() if not name.startswith("val_")}
        self.history.append(self._new_row(trainer) | fresh | self._validation)
        self._validation = {}
        if trainer.is_global_zero:
            self._write_metrics()
        if self.save_checkpoints:
            self._save(trainer, pl_module)
        if self.print_epochs and trainer.is_global_zero:
            print(epoch_line(self.history[-1]), flush=True)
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
        assert isinstance(pl_module, Learner)
        if trainer.is_global_zero:
            pl_module.draw(self.data, self.folder)
            self.write_summary(pl_module, _figures(trainer))

    def write_summary(self, model: Learner, test_figures: dict[str, float]) -> None:
        """It is the last file that a run writes, so a folder that has it holds a finished run."""
        targets = self.data.schema.targets if isinstance(self.data, TaskData) else []
        summary = summarise(model, test_figures, self.history[-1] if self.history else {}, targets)
        summary |= {"data": self.data.name, "seed": self.options["seed_everything"]}
        partial = self.folder / f"{SUMMARY}.partial"
        partial.write_text(json.dumps(summary, indent=2) + "\n", encoding="utf-8")
        partial.replace(self.folder / SUMMARY)
        for line in result_lines(summary, targets, model.hparams.get("epsilon")):
            print(line)

    def _new_row(self, trainer: Trainer) -> dict[str, float]:
        seconds = round(time.perf_counter() - self._started, 3)
        return {"epoch": trainer.current_epoch + 1, "step": trainer.global_step, "seconds": seconds}

    def _save(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if trainer.is_global_zero:
            for name in (SUMMARY, CURVES):  # Those of a run that goes on describe its earlier weights.
                (self.folder / name).unlink(missing_ok=True)
        self._is_saving = True
        _save_in_one_step(trainer, self.folder / CHECKPOINT)
        self._is_saving = False
        self._saved_weights = _checksum(pl_module)

    def _write_config(self) -> None:
        """If a run goes on with other options, keep those of its earlier epochs."""
        path = self.folder / CONFIG
        earlier = self.folder / f"config_until_epoch_{len(self.history)}.yaml"
        if path.read_text(encoding="utf-8") not in ("", self.config) and not earlier.exists():
            earlier.write_bytes(path.read_bytes())
        path.write_text(self.config, encoding="utf-8")

    def _write_metrics(self) -> None:
        write_metrics(self.folder / METRICS, self.history, list(self._step_rows.values()))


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


def _figures(trainer: Trainer) -> dict[str, float]:
    """What has been logged for the epoch."""
    logged = sorted(trainer.callback_metrics.items())
    return {name: rounded(float(value)) for name, value in logged if not name.endswith("_step")}
