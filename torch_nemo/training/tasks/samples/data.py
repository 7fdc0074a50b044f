"""The data module for images and tables."""

import warnings
from collections.abc import Mapping
from functools import cached_property
from pathlib import Path
from typing import Any

import torch

from torch_nemo.training.batches import Batches
from torch_nemo.training.data_module import TaskData, absolute
from torch_nemo.training.networks.scaling import Moments, moments
from torch_nemo.training.readers import datasets
from torch_nemo.training.readers.arrays import (
    MAX_CLASSES,
    ArrayFormat,
    Channels,
    Integers,
    check_not_a_quantity,
)
from torch_nemo.training.readers.datasets import NAMES, SAMPLE_NAME, SOURCES
from torch_nemo.training.readers.images import load_image_folder
from torch_nemo.training.readers.tables.labelled import Roles, from_options
from torch_nemo.training.readers.tables.table import Dialect
from torch_nemo.training.schema import Schema
from torch_nemo.training.splits import Loaded, Split, as_float
from torch_nemo.training.table_options import DIALECT_OPTIONS, with_table_options
from torch_nemo.training.tasks.samples.batches import ShuffledBatches, batches_in_order
from torch_nemo.training.tasks.samples.tables import load_table

_FOR_TABLES = ("target", "task", "categorical", "ignore", "id", *DIALECT_OPTIONS)
#: The options that only some data sets use, with the names of those.
_USED_BY = {
    **dict.fromkeys(_FOR_TABLES, ("csv",)),
    "test_root": ("csv", "image_folder"),
    "image_size": ("image_folder",),
    "num_classes": tuple(SOURCES),
}


@with_table_options(download="target task categorical ignore encoding decimal", image_size="id")
class SampleData(TaskData):
    """A labelled data set, held in memory and read on first use.

    >>> images, labels = next(iter(SampleData(batch_size=4).train_dataloader()))
    >>> images.shape, labels.shape
    (torch.Size([4, 1, 28, 28]), torch.Size([4]))

    Args:
        name: mnist_sample, mnist, fashion_mnist, kmnist, cifar10; or your own csv, image_folder or npz.
        root: The data set's file or folder. A well-known set is downloaded into it if missing.
        batch_size: The samples in a batch, in each process.
        val_size: The training samples held out for validation; by default a tenth, up to 5,000.
        shift: Move each training image at random by up to this many pixels.
        channels: Which axis of an array of images holds the channels.
        integers: Whether integer arrays are pixels, from 0 to 255, or values to use as they are.
        num_classes: For arrays, the number of classes; by default the largest label plus 1.
        download: Whether a data set that is missing may be downloaded.
        test_root: A table or image folder to test on; by default a fifth is held out.
        image_size: The side that a folder's images are resized to.
    """

    has_plain_options = True
    free_options = ("batch_size", "download", "shift")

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
        test_root: str | None = None,
        image_size: int | None = None,
        **table: Any,
    ) -> None:
        super().__init__()
        if name not in NAMES:
            raise ValueError(f"data.name must be one of {', '.join(NAMES)}, got {name!r}")
        if num_classes is not None and not 1 <= num_classes <= MAX_CLASSES:
            raise ValueError(f"data.num_classes must be from 1 to {MAX_CLASSES:,}, got {num_classes}")
        if name == SAMPLE_NAME and Path(root).name != "data":
            warnings.warn(f"data.root {root} is not used, since data.name is {name}", stacklevel=2)
        root, test_root = absolute(root), absolute(test_root)
        self.save_hyperparameters(logger=False)
        self.check_options({"batch_size": 1, "val_size": 0, "shift": 0, "image_size": 1}, _USED_BY)
        self.root, self.test_root = Path(root), Path(test_root) if test_root else None
        self.val_size, self.shift, self.num_classes = val_size, shift, num_classes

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
        kept, val = (train.rows(part) for part in (order[held_out:], order[:held_out]))
        return {"train": kept, "val": val, "test": test}, schema

    @property
    def input_shape(self) -> list[int]:
        """The shape of one sample, channels first."""
        return list(self.splits["train"].inputs.shape[1:])

    @property
    def classes(self) -> int:
        """One more than the largest label, unless ``num_classes`` says otherwise; 1 for a quantity."""
        if self.schema.class_names or self.schema.is_regression:
            return len(self.schema.class_names or ()) or 1
        return self.num_classes or _count_classes(*self.splits.values())

    @property
    def in_unit_range(self) -> bool:
        """Whether every input lies in [0, 1], as pixels do. A CSV file's next row may lie anywhere."""
        if self.name == "csv":
            return False
        inputs = (split.inputs for split in self.splits.values())
        return all(x.dtype == torch.uint8 or bool(((x >= 0) & (x <= 1)).all()) for x in inputs)

    def describe(self) -> str:
        """One line that says which data this is."""
        train, val, test = (len(split.labels) for split in self.splits.values())
        title = SOURCES[self.name].title if self.name in SOURCES else self.root.name
        if self.name == "csv":
            title += f", {self.schema.describe_goal()}"
        elif self.name == "image_folder":
            title += f", {self.classes:,} classes of {'×'.join(map(str, self.input_shape))} images"
        return f"{title} ({train:,} training, {val:,} validation, {test:,} test samples)"

    def suggested_options(self, options: Mapping[str, Any]) -> dict[str, Any]:
        """A table gets a linear model to start from and to fall back on, and batches that suit its size."""
        inputs = self.splits["train"].inputs
        if inputs.dim() > 2 or inputs.dtype == torch.uint8 or options["epsilon"]:
            return {}
        return {
            "model.linear_path": True,
            "model.monitor": "loss",
            "model.label_smoothing": 0.0,
            "data.batch_size": min(max(len(inputs) // 32, 16), 512),
        }

    def required_options(self) -> dict[str, Any]:
        return {} if self.in_unit_range else {"model.clip": False}

    def train_dataloader(self) -> Batches:
        return ShuffledBatches(self.splits["train"], self.shard, self.shift, self.epoch_seed)

    def val_dataloader(self) -> Batches:
        return batches_in_order(self.splits["val"], self.shard)

    def test_dataloader(self) -> Batches:
        return batches_in_order(self.splits["test"], self.shard)

    def _load(self) -> Loaded:
        options = self.hparams
        if self.name == "csv":
            roles, dialect = from_options(Roles, options), from_options(Dialect, options)
            return load_table(self.root, self.test_root, roles, dialect, self.saved_schema)
        if self.name == "image_folder":
            return load_image_folder(self.root, self.test_root, options["image_size"], self.saved_schema)
        reading = ArrayFormat(options["channels"], options["integers"])
        train, test = datasets.load(self.name, self.root, reading, options["download"])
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


def _count_classes(*splits: Split) -> int:
    return int(torch.cat([split.labels for split in splits]).max()) + 1
