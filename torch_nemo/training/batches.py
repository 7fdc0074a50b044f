"""Cut a data set into batches, and share each batch among the processes of a run."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor


class Shard(NamedTuple):
    """One process's place in a run. ``batch_size`` counts the items of this process alone."""

    batch_size: int
    rank: int = 0
    processes: int = 1


@dataclass(eq=False)
class Batches:
    """One process's share of ``count`` items, in order. ``take`` makes a batch from their indices.

    Each item goes to exactly one process. All processes take the same number of steps, so the last batch of
    some may be None.
    """

    count: int
    take: Callable[[Tensor], Any]
    shard: Shard

    def __len__(self) -> int:
        return -(-self._used() // (self.shard.batch_size * self.shard.processes))

    def __iter__(self) -> Iterator[Any]:
        size, rank, processes = self.shard
        for joined in self._order().split(size * processes) if self.count else ():
            yield self.take(joined[rank::processes]) if len(joined) > rank else None

    def _used(self) -> int:
        return self.count

    def _order(self) -> Tensor:
        return torch.arange(self.count)


@dataclass(eq=False)
class TrainingBatches(Batches):
    """Shuffled batches, of equal size in every process. ``seed`` gives the epoch's seed."""

    seed: Callable[[], int]

    def _used(self) -> int:
        size, _, processes = self.shard
        share = self.count // processes
        if share == 0:
            raise ValueError(f"there are fewer training samples than the {processes} processes")
        lone = share > size and share % size == 1  # Batch norm cannot train on one.
        return (share - lone) * processes

    def _order(self) -> Tensor:
        return torch.randperm(self.count, generator=torch.Generator().manual_seed(self.seed()))[
            : self._used()
        ]
