"""What an epoch's batches add up to, over all processes."""

from collections import defaultdict

import torch
from torch import Tensor, distributed


class Totals:
    """Sums are kept as Python floats, so that they are exact in every precision and on every device."""

    def __init__(self) -> None:
        self.count = 0
        self.sums: defaultdict[str, float] = defaultdict(float)
        #: What an objective has measured of each batch.
        self.measured: list[Tensor] = []

    def add(self, count: int, **sums: Tensor | float) -> None:
        """Add the sums over ``count`` more items."""
        self.count += count
        for name, value in sums.items():
            self.sums[name] += float(value)

    def gathered(self) -> "Totals":
        """The totals of all processes together. Summing before dividing is exact for unequal shards."""
        parts = [self]
        if distributed.is_available() and distributed.is_initialized():
            self.measured = [torch.cat(self.measured)] if self.measured else []
            parts *= distributed.get_world_size()
            distributed.all_gather_object(parts, self)
        whole = Totals()
        for part in parts:
            whole.add(part.count, **part.sums)
            whole.measured += part.measured
        return whole

    def means(self) -> dict[str, float]:
        return {name: total / self.count for name, total in self.sums.items()}
