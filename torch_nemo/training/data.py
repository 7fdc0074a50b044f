"""The LightningDataModule."""

import os
import warnings
from functools import cached_property
from pathlib import Path

import torch
from lightning.pytorch import LightningDataModule
from torch import Tensor

from torch_nemo.training import datasets
from torch_nemo.training.arrays import MAX_CLASSES, Channels, Integers, Reading, check_not_a_quantity
from torch_nemo.training.batches import Batches, TrainingBatches, as_float
from torch_nemo.training.datasets import SAMPLE_NAME, SOURCES, Split


class ImageData(LightningDataModule):
    """A labelled data set, held in memory and read on first use.

    Args:
        name: mnist_sample, mnist, fashion_mnist, kmnist, cifar10, or npz for your own arrays.
        root: The data set's folder, into which it is downloaded if missing. For npz, the file.
        batch_size: Samples in a batch, in each process.
        val_size: Training samples held out for validation. By default a tenth, up to 5,000.
        shift: Move each training image at random by up to this many pixels.
        channels: Which axis of an image holds its channels: first, last, or auto to go by the shape.
        integers: Integer inputs are pixels, which are scaled from 0 to 255 into [0, 1], or values, which
            are used as they are. With auto, those of images are pixels and those of tables are values.
        num_classes: The number of classes. By default one more than the largest label.
    """

    def __init__(
        self,
        name: str = "mnist_sample",
        root: str = "data",
        batch_size: int = 128,
        val_size: int | None = None,
        shift: int = 0,
        channels: Channels = "auto",
        integers: Integers = "auto",
        num_classes: int | None = None,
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
        if num_classes is not None and not 1 <= num_classes <= MAX_CLASSES:
            raise ValueError(f"data.num_classes must be from 1 to {MAX_CLASSES:,}, got {num_classes}")
        if name == SAMPLE_NAME and Path(root).name != "data":
            warnings.warn(f"data.root {root} is not used, since data.name is {name}", stacklevel=2)
        root = os.path.abspath(os.path.expanduser(root))  # A checkpoint may be used from another folder.
        self.save_hyperparameters(logger=False)
        self.name: str = name
        self.root = Path(root)
        self.batch_size, self.val_size, self.shift = batch_size, val_size, shift
        self.reading, self.num_classes = Reading(channels, integers), num_classes

    @cached_property
    def splits(self) -> dict[str, Split]:
        """The ``train``, ``val`` and ``test`` samples. No seed changes which are held out."""
        train, test = datasets.load(self.name, self.root, self.reading)
        self._check_labels(train, test)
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
        """One more than the largest label, unless ``num_classes`` says otherwise."""
        return self.num_classes or _count_classes(*self.splits.values())

    @property
    def in_unit_range(self) -> bool:
        """Whether every input lies in [0, 1], as pixels do."""
        inputs = (split.inputs for split in self.splits.values())
        return all(x.dtype == torch.uint8 or bool(((x >= 0) & (x <= 1)).all()) for x in inputs)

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

    def _check_labels(self, train: Split, test: Split) -> None:
        classes = _count_classes(train, test)
        if self.num_classes is None:
            check_not_a_quantity(train.labels, classes)
        elif classes > self.num_classes:
            raise ValueError(f"the number of classes is {self.num_classes}, but a label is {classes - 1}")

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


def _count_classes(*splits: Split) -> int:
    return int(torch.cat([split.labels for split in splits]).max()) + 1
