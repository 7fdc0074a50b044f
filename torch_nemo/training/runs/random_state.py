"""Carry the random generators' state through a checkpoint."""

from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule, Trainer

KEY = "torch_nemo_random_state"


class RandomState(Callback):
    """Make a resumed run draw the dropout masks that the whole run would have, unless ``seed`` is new.

    All processes have one seed and batches of one size, so the first one's state serves for all.
    """

    def __init__(self, seed: int | bool) -> None:
        self.seed = seed
        self._saved: dict[str, Any] = {}

    def on_save_checkpoint(
        self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        state, device = {"seed": self.seed, "cpu": torch.get_rng_state()}, trainer.strategy.root_device
        if device.type != "cpu":
            state[device.type] = torch.get_device_module(device).get_rng_state(device)
        checkpoint[KEY] = state

    def on_load_checkpoint(
        self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        self._saved = checkpoint.get(KEY, {})

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        saved, device = self._saved, trainer.strategy.root_device
        if not saved or saved["seed"] != self.seed:
            return
        torch.set_rng_state(saved["cpu"])
        if device.type != "cpu" and device.type in saved:
            torch.get_device_module(device).set_rng_state(saved[device.type], device)
