"""Batches of images or of a table's rows."""

from collections.abc import Callable, Iterator
from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_nemo.training.batches import Batches, Shard, TrainingBatches
from torch_nemo.training.splits import Split, as_float


def batches_in_order(split: Split, shard: Shard) -> Batches:
    return Batches(len(split.labels), partial(_take, split), shard)


class ShuffledBatches(TrainingBatches):
    """Training batches, in which each image is moved at random by up to ``shift`` pixels."""

    def __init__(self, split: Split, shard: Shard, shift: int, seed: Callable[[], int]) -> None:
        super().__init__(len(split.labels), partial(_take, split), shard, seed)
        self._shift = shift

    def __iter__(self) -> Iterator[tuple[Tensor, Tensor]]:
        generator = torch.Generator().manual_seed(self.seed() + 1 + self.shard.rank)
        for inputs, labels in super().__iter__():
            yield random_shift(inputs, self._shift, generator) if self._shift else inputs, labels


def _take(split: Split, index: Tensor) -> tuple[Tensor, Tensor]:
    return as_float(split.inputs[index]), split.labels[index]


def random_shift(images: Tensor, limit: int, generator: torch.Generator) -> Tensor:
    """Move each of the images ``(N, C, H, W)`` by up to ``limit`` pixels each way, filling with zeros."""
    count, _, height, width = images.shape
    windows = pad(images, [limit] * 4).unfold(2, height, 1).unfold(3, width, 1)
    rows, columns = torch.randint(2 * limit + 1, (2, count), generator=generator)
    return windows[torch.arange(count), :, rows, columns]
