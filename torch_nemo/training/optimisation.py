"""The default schedule of a run, and the record that names another optimiser or schedule."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple


class Optimisation(NamedTuple):
    """Each is ``{class_path, init_args}``, or None for the model's own."""

    optimizer: Mapping[str, Any] | None = None
    lr_scheduler: Mapping[str, Any] | None = None

    @property
    def is_one_cycle(self) -> bool:
        return not (self.optimizer or self.lr_scheduler)


def one_cycle(progress: float) -> tuple[float, float]:
    """The learning rate as a share of its peak, and the momentum, at ``progress`` in [0, 1].

    The rate rises on a cosine from 1/25 over the first 30% of the steps, then falls on another to zero.
    """
    floor, distance = (1 / 25, 1 - progress / 0.3) if progress < 0.3 else (0.0, (progress - 0.3) / 0.7)
    height = (1 + math.cos(math.pi * min(distance, 1))) / 2
    return floor + (1 - floor) * height, 0.95 - 0.1 * height
