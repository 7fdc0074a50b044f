"""Running sums of an epoch's figures."""

from collections import defaultdict

from torch import Tensor, distributed


class Totals:
    """Sums kept as Python floats, so that they are exact in every precision and on every device."""

    def __init__(self) -> None:
        self.count = 0
        self.sums: defaultdict[str, float] = defaultdict(float)

    def add(self, count: int, **sums: Tensor | float) -> None:
        """Add the sums over ``count`` more items."""
        self.count += count
        for name, value in sums.items():
            self.sums[name] += float(value)

    def means(self) -> dict[str, float]:
        """The means over all processes. Summing before dividing is exact for unequal shards."""
        parts = [self]
        if distributed.is_available() and distributed.is_initialized():
            parts *= distributed.get_world_size()
            distributed.all_gather_object(parts, self)
        count = sum(part.count for part in parts)
        return {name: sum(part.sums[name] for part in parts) / count for name in self.sums}
