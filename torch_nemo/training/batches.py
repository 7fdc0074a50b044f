"""Cut batches straight out of a split's tensors."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_nemo.training.splits import Split


@dataclass(eq=False)
class Batches:
    """One process's share of a split, in order.

    Each sample goes to exactly one process. All processes take the same number of steps, so the last
    batch of some may be empty.
    """

    split: Split
    batch_size: int
    rank: int
    world_size: int

    def __len__(self) -> int:
        return -(-self._samples() // (self.batch_size * self.world_size))

    def __iter__(self) -> Iterator[tuple[Tensor, Tensor]]:
        return self._cut(torch.arange(self._samples()))

    def _samples(self) -> int:
        return len(self.split.labels)

    def _cut(self, order: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        for joined in order.split(self.batch_size * self.world_size):
            index = joined[self.rank :: self.world_size]
            yield as_float(self.split.inputs[index]), self.split.labels[index]


@dataclass(eq=False)
class TrainingBatches(Batches):
    """Shuffled and shifted batches, of equal size in every process. ``seed`` gives the epoch's seed."""

    shift: int
    seed: Callable[[], int]

    def __iter__(self) -> Iterator[tuple[Tensor, Tensor]]:
        generator = torch.Generator().manual_seed(self.seed())
        order = torch.randperm(len(self.split.labels), generator=generator)[: self._samples()]
        generator.manual_seed(self.seed() + 1 + self.rank)
        for inputs, labels in self._cut(order):
            yield random_shift(inputs, self.shift, generator) if self.shift else inputs, labels

    def _samples(self) -> int:
        share = len(self.split.labels) // self.world_size
        if share == 0:
            raise ValueError(f"there are fewer training samples than the {self.world_size} processes")
        lone = share > self.batch_size and share % self.batch_size == 1  # Batch norm cannot train on one.
        return (share - lone) * self.world_size


def as_float(inputs: Tensor) -> Tensor:
    """Scale bytes to [0, 1], and leave floats as they are."""
    return inputs / 255 if inputs.dtype == torch.uint8 else inputs


def random_shift(images: Tensor, limit: int, generator: torch.Generator) -> Tensor:
    """Move each of the images ``(N, C, H, W)`` by up to ``limit`` pixels each way, filling with zeros."""
    count, _, height, width = images.shape
    windows = pad(images, [limit] * 4).unfold(2, height, 1).unfold(3, width, 1)
    rows, columns = torch.randint(2 * limit + 1, (2, count), generator=generator)
    return windows[torch.arange(count), :, rows, columns]
