"""The LightningDataModule."""

import os
import warnings
from functools import cached_property
from pathlib import Path
from typing import Literal, get_args

import torch
from lightning.pytorch import LightningDataModule

from torch_nemo.errors import check_choice
from torch_nemo.training import datasets
from torch_nemo.training.arrays import MAX_CLASSES, Channels, Integers, Reading, check_not_a_quantity
from torch_nemo.training.batches import Batches, TrainingBatches, as_float
from torch_nemo.training.datasets import NAMES, SAMPLE_NAME, SOURCES
from torch_nemo.training.images import load_image_folder
from torch_nemo.training.schema import Schema
from torch_nemo.training.splits import Loaded, Moments, Split, moments
from torch_nemo.training.tables.source import Roles, load_table
from torch_nemo.training.tables.table import Dialect
from torch_nemo.training.tables.targets import Goal

#: The options that only some data sets use, with the names of those.
_USED_BY = {
    **dict.fromkeys(("target", "task", "categorical", "ignore", "encoding", "decimal"), ("csv",)),
    "test_root": ("csv", "image_folder"),
    "image_size": ("image_folder",),
    "num_classes": tuple(SOURCES),
}


class ImageData(LightningDataModule):
    """A labelled data set, held in memory and read on first use.

    >>> images, labels = next(iter(ImageData(batch_size=4).train_dataloader()))
    >>> images.shape, labels.shape
    (torch.Size([4, 1, 28, 28]), torch.Size([4]))

    Args:
        name: mnist_sample, mnist, fashion_mnist, kmnist, cifar10, or csv, image_folder or npz for your own.
        root: The data set's folder, into which it is downloaded if missing. For csv and npz, the file.
        batch_size: Samples in a batch, in each process.
        val_size: Training samples held out for validation. By default a tenth, up to 5,000.
        shift: Move each training image at random by up to this many pixels.
        channels: Which axis of an image holds its channels: first, last, or auto to go by the shape.
        integers: Integer inputs are pixels, which are scaled from 0 to 255 into [0, 1], or values, which
            are used as they are. With auto, those of images are pixels and those of tables are values.
        num_classes: The number of classes. By default one more than the largest label.
        download: Whether a data set that is missing may be downloaded.
        target: For csv, the column to predict.
        task: For csv, whether the target holds classes or a quantity. With auto, its values decide.
        categorical: For csv, the columns whose numbers name categories, with commas between them.
        ignore: For csv, the columns to leave out, with commas between them.
        encoding: For csv, the file's encoding, if it is not UTF-8, UTF-16 or cp1252.
        decimal: For csv, the decimal mark, if the numbers leave it in doubt.
        test_root: For csv and image_folder, the test data. By default a fifth of the root's is held out.
        image_size: For image_folder, the side that images are resized to. By default their median height
            and width, shrunk to at most 64.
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
        download: bool = True,
        target: str | None = None,
        task: Goal = "auto",
        categorical: str | None = None,
        ignore: str | None = None,
        encoding: str | None = None,
        decimal: Literal["auto", "point", "comma"] = "auto",
        test_root: str | None = None,
        image_size: int | None = None,
    ) -> None:
        super().__init__()
        if name not in NAMES:
            raise ValueError(f"data.name must be one of {', '.join(NAMES)}, got {name!r}")
        for key, value, least in (
            ("batch_size", batch_size, 1),
            ("val_size", val_size or 0, 0),
            ("shift", shift, 0),
            ("image_size", 1 if image_size is None else image_size, 1),
        ):
            if not least <= value < 2**31:
                raise ValueError(f"data.{key} must be at least {least} and below 2^31, got {value}")
        if num_classes is not None and not 1 <= num_classes <= MAX_CLASSES:
            raise ValueError(f"data.num_classes must be from 1 to {MAX_CLASSES:,}, got {num_classes}")
        check_choice("data.task", task, get_args(Goal))
        check_choice("data.decimal", decimal, ("auto", "point", "comma"))
        if name == SAMPLE_NAME and Path(root).name != "data":
            warnings.warn(f"data.root {root} is not used, since data.name is {name}", stacklevel=2)
        root = os.path.abspath(os.path.expanduser(root))  # A checkpoint may be used from another folder.
        test_root = test_root and os.path.abspath(os.path.expanduser(test_root))
        self.save_hyperparameters(logger=False)
        for key, users in _USED_BY.items():
            if name not in users and self.hparams[key] not in (None, "auto"):
                warnings.warn(f"data.{key} is not used, since data.name is {name}", stacklevel=2)
        self.name: str = name
        self.root = Path(root)
        self.batch_size, self.val_size, self.shift = batch_size, val_size, shift
        self.reading, self.num_classes = Reading(channels, integers), num_classes
        self.download, self.image_size = download, image_size
        self.test_root = Path(test_root) if test_root else None
        self.roles, self.dialect = Roles(target, task, categorical, ignore), Dialect(encoding, decimal)
        #: A checkpoint's schema. Set before first use, it makes the files be read as they were in training.
        self.saved_schema: Schema | None = None

    @property
    def splits(self) -> dict[str, Split]:
        """The ``train``, ``val`` and ``test`` samples. No seed changes which are held out."""
        return self._contents[0]

    @property
    def schema(self) -> Schema:
        """The names of the columns and classes, and how files become inputs."""
        return self._contents[1]

    @cached_property
    def _contents(self) -> tuple[dict[str, Split], Schema]:
        train, test, schema = self._load()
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
        return {"train": kept, "val": val, "test": test}, schema

    @property
    def input_shape(self) -> list[int]:
        """The shape of one sample, channels first."""
        return list(self.splits["train"].inputs.shape[1:])

    @property
    def classes(self) -> int:
        """One more than the largest label, unless ``num_classes`` says otherwise; 1 for a quantity."""
        if self.schema.class_names or self.target_scale:
            return len(self.schema.class_names or ()) or 1
        return self.num_classes or _count_classes(*self.splits.values())

    @property
    def target_scale(self) -> list[float] | None:
        """For a quantity, its mean and standard deviation in training."""
        return self.schema.target_scale

    @property
    def in_unit_range(self) -> bool:
        """Whether every input lies in [0, 1], as pixels do. A CSV file's next row may lie anywhere."""
        if self.name == "csv":
            return False
        inputs = (split.inputs for split in self.splits.values())
        return all(x.dtype == torch.uint8 or bool(((x >= 0) & (x <= 1)).all()) for x in inputs)

    @property
    def mean(self) -> list[float]:
        """The mean of each channel of the training inputs."""
        return self._moments.mean

    @property
    def std(self) -> list[float]:
        """The standard deviation of each channel of the training inputs, or 1 where it is constant."""
        return self._moments.std

    def describe(self) -> str:
        """One line that says which data this is."""
        train, val, test = (len(split.labels) for split in self.splits.values())
        title = SOURCES[self.name].title if self.name in SOURCES else self.root.name
        if self.name == "csv":
            goal = "regression" if self.target_scale else f"{self.classes:,} classes"
            title += f", {goal} of {self.schema.target!r} from {len(self.schema.columns):,} columns"
        elif self.name == "image_folder":
            title += f", {self.classes:,} classes of {'×'.join(map(str, self.input_shape))} images"
        return f"{title} ({train:,} training, {val:,} validation, {test:,} test samples)"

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

    def _load(self) -> Loaded:
        if self.name == "csv":
            return load_table(self.root, self.test_root, self.roles, self.dialect, self.saved_schema)
        if self.name == "image_folder":
            return load_image_folder(self.root, self.test_root, self.image_size, self.saved_schema)
        train, test = datasets.load(self.name, self.root, self.reading, self.download)
        self._check_labels(train, test)
        return Loaded(train, test, Schema())

    def _check_labels(self, train: Split, test: Split) -> None:
        classes = _count_classes(train, test)
        if self.num_classes is None:
            check_not_a_quantity(train.labels, classes)
        elif classes > self.num_classes:
            raise ValueError(f"the number of classes is {self.num_classes}, but a label is {classes - 1}")

    @cached_property
    def _moments(self) -> Moments:
        return moments(map(as_float, self.splits["train"].inputs.split(1024)))

    def _process(self) -> tuple[int, int]:
        return (self.trainer.global_rank, self.trainer.world_size) if self.trainer else (0, 1)

    def _seed(self) -> int:
        """Under a trainer, a function of the run's seed and the epoch, so that resuming changes no batch."""
        if self.trainer is None:
            return int(torch.randint(2**31, ()))
        return hash((torch.initial_seed(), self.trainer.current_epoch)) % 2**31


def _count_classes(*splits: Split) -> int:
    return int(torch.cat([split.labels for split in splits]).max()) + 1
