"""Keep a run's data in float32 when its weights have 16 bits."""

from typing import Any

from lightning.pytorch import Trainer
from lightning.pytorch.plugins import HalfPrecision


class _HalfWeights(HalfPrecision):
    """Leaves batches as they are. The network casts its inputs once it has standardised them."""

    def convert_input(self, data: Any) -> Any:
        return data


def keep_data_precision(trainer: Trainer) -> None:
    if type(plugin := trainer.precision_plugin) is HalfPrecision:
        trainer.strategy.precision_plugin = _HalfWeights(plugin.precision)
