"""Get a trainer's checkpoint without writing a file."""

import io
from typing import Any

import torch
from lightning.pytorch import Trainer
from lightning.pytorch.plugins import TorchCheckpointIO


class _Buffered(TorchCheckpointIO):
    def __init__(self) -> None:
        super().__init__()
        self.buffer = io.BytesIO()

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        torch.save(checkpoint, self.buffer)


def checkpoint_bytes(trainer: Trainer) -> bytes:
    """The checkpoint of the model's weights as they are now."""
    trainer.strategy.checkpoint_io = buffered = _Buffered()
    trainer.save_checkpoint("memory", weights_only=False)
    return buffered.buffer.getvalue()
