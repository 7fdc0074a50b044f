"""How large a network, and how long a training, a record can carry."""

from typing import Any

from torch_nemo.training.networks.building import LayerConfig


def _blocks(count: int, units: int) -> list[LayerConfig]:
    """Residual blocks, each of linear oscillating units and a layer with GELU."""
    block: list[LayerConfig] = [
        {"type": "rnn", "width": units, "activation": "identity", "oscillate": True},
        {"type": "linear", "width": 2 * units, "activation": "gelu"},
        {"type": "residual", "span": 2},
    ]
    return [{"type": "linear", "width": 2 * units}, *block * count]


FULL_SIZE = _blocks(3, 12)


def options_for(rows: int) -> dict[str, Any]:
    """The options for so many training rows. A short record is soon learnt by heart."""
    return {
        "model.layers": _blocks(1, 4) if rows < 300 else _blocks(2, 6) if rows < 600 else FULL_SIZE,
        "model.weight_decay": min(round(500 / rows, 3), 0.1),
        "data.steps_per_epoch": min(max(rows // 50, 35), 150),
    }
