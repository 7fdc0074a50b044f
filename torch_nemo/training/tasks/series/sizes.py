"""How large a network, and how long a training, a record can carry."""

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


def layers(rows: int) -> list[LayerConfig]:
    """The layers for so many training rows."""
    if rows < 500:
        return _blocks(1, 4)
    return _blocks(2, 6) if rows < 2000 else FULL_SIZE


def steps_per_epoch(rows: int) -> int:
    """A short record is soon learnt by heart, so it is validated more often."""
    return min(max(rows // 10, 20), 150)
