"""The LightningDataModule."""

import os
from functools import cached_property
from pathlib import Path

import torch
from lightning.pytorch import LightningDataModule
from torch import Tensor

from torch_nemo.training import datasets
from torch_nemo.training.batches import Batches, TrainingBatches, as_float
from torch_nemo.training.datasets import SOURCES, Split


class ImageData(LightningDataModule):
    """A labelled data set, held in memory and read on first use.

    Args:
        name: mnist_sample, mnist, fashion_mnist, kmnist, cifar10, or npz for your own arrays.
        root: The data set's folder, into which it is downloaded if missing. For npz, the file.
        batch_size: Samples in a batch, in each process.
        val_size: Training samples held out for validation. By default a tenth, up to 5,000.
        shift: Move each training image at random by up to this many pixels.
    """

    def __init__(
        self,
        name: str = "mnist_sample",
        root: str = "data",
        batch_size: int = 128,
        val_size: int | None = None,
        shift: int = 0,
    ) -> None:
        super().__init__()
        if name not in SOURCES:
            raise ValueError(f"data.name must be one of {', '.join(SOURCES)}, got {name!r}")
        for key, value, least in (
            ("batch_size", batch_size, 1),
            ("val_size", val_size or 0, 0),
            ("shift", shift, 0),
        ):
            if not least <= value < 2**31:
                raise ValueError(f"data.{key} must be at least {least} and below 2^31, got {value}")
        root = os.path.abspath(os.path.expanduser(root))  # A checkpoint may be used from another folder.
        self.save_hyperparameters(logger=False)
        self.name: str = name
        self.root = Path(root)
        self.batch_size, self.val_size, self.shift = batch_size, val_size, shift

    @cached_property
    def splits(self) -> dict[str, Split]:
        """The ``train``, ``val`` and ``test`` samples. No seed changes which are held out."""
        train, test = datasets.load(self.name, self.root)
        count, *shape = train.inputs.shape
        held_out = min(count // 10, 5000) if self.val_size is None else self.val_size
        if held_out >= count:
            raise ValueError(f"data.val_size must be below the {count:,} training samples, got {held_out:,}")
        if self.shift and not (len(shape) == 3 and self.shift < min(shape[1:])):
            raise ValueError(f"data.shift {self.shift} needs images larger than that, got the shape {shape}")
        order = torch.randperm(count, generator=torch.Generator().manual_seed(0))
        kept, val = (
            Split(train.inputs[part], train.labels[part]) for part in (order[held_out:], order[:held_out])
        )
        return {"train": kept, "val": val, "test": test}

    @property
    def input_shape(self) -> list[int]:
        """The shape of one sample, channels first."""
        return list(self.splits["train"].inputs.shape[1:])

    @property
    def classes(self) -> int:
        """One more than the largest label."""
        return int(torch.cat([split.labels for split in self.splits.values()]).max()) + 1

    @property
    def mean(self) -> list[float]:
        """The mean of each channel of the training inputs."""
        return self._moments[0].tolist()

    @property
    def std(self) -> list[float]:
        """The standard deviation of each channel of the training inputs, or 1 where it is constant."""
        mean, square = self._moments
        variance = square - mean**2
        return torch.where(variance > 1e-12 * square, variance, 1).sqrt().tolist()

    def describe(self) -> str:
        """One line that says which data this is."""
        train, val, test = (len(split.labels) for split in self.splits.values())
        return f"{SOURCES[self.name].title} ({train:,} training, {val:,} validation, {test:,} test samples)"

    def setup(self, stage: str) -> None:
        if self.trainer and not len(self.splits["val"].labels):
            self.trainer.limit_val_batches = 0

    def train_dataloader(self) -> Batches:
        return TrainingBatches(
            self.splits["train"], self.batch_size, *self._process(), self.shift, self._seed
        )

    def val_dataloader(self) -> Batches:
        return Batches(self.splits["val"], self.batch_size, *self._process())

    def test_dataloader(self) -> Batches:
        return Batches(self.splits["test"], self.batch_size, *self._process())

    @cached_property
    def _moments(self) -> tuple[Tensor, Tensor]:
        inputs = self.splits["train"].inputs
        sums = torch.zeros(2, inputs.shape[1], dtype=torch.float64)
        for chunk in inputs.split(1024):
            values = as_float(chunk).double().transpose(0, 1).flatten(1)
            sums += torch.stack([values.sum(1), values.square().sum(1)])
        mean, square = sums / inputs[:, 0].numel()
        return mean, square

    def _process(self) -> tuple[int, int]:
        return (self.trainer.global_rank, self.trainer.world_size) if self.trainer else (0, 1)

    def _seed(self) -> int:
        """Under a trainer, a function of the run's seed and the epoch, so that resuming changes no batch."""
        if self.trainer is None:
            return int(torch.randint(2**31, ()))
        return hash((torch.initial_seed(), self.trainer.current_epoch)) % 2**31
