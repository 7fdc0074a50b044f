"""The data sets by name: where each one's files are, and how they become tensors."""

import socket
import tempfile
from collections.abc import Callable
from functools import partial
from http.client import HTTPException
from pathlib import Path
from typing import NamedTuple

import numpy as np

from torch_nemo.training.readers.arrays import ArrayFormat, class_labels
from torch_nemo.training.readers.formats import read_idx, read_npz
from torch_nemo.training.splits import Split

SAMPLE_NAME = "mnist_sample"
SAMPLE = Path(__file__).with_name("mnist_sample.npz")
ARRAYS = ("x_train", "y_train", "x_test", "y_test")
DOWNLOAD_TIMEOUT = 15

_IDX_FILES = (("train-images", 3), ("train-labels", 1), ("t10k-images", 3), ("t10k-labels", 1))


class Source(NamedTuple):
    """A data set. ``read`` takes ``data.root`` and ``data.download``, and returns the ``ARRAYS``."""

    title: str
    read: Callable[[Path, bool], list[np.ndarray]]


def load(
    name: str, root: Path, reading: ArrayFormat | None = None, download: bool = True
) -> tuple[Split, Split]:
    """The training and the test split of a data set of arrays."""
    x_train, y_train, x_test, y_test = SOURCES[name].read(root, download)
    reading = reading or ArrayFormat()
    try:
        train, test = _split("training", x_train, y_train, reading), _split("test", x_test, y_test, reading)
        if x_train.shape[1:] != x_test.shape[1:]:
            raise ValueError(f"training samples are {x_train.shape[1:]}, but test samples {x_test.shape[1:]}")
        if train.inputs.dtype != test.inputs.dtype:
            raise ValueError(f"training inputs are {x_train.dtype}, but test inputs {x_test.dtype}")
    except ValueError as error:
        raise ValueError(f"{root}: {error}") from error
    return train, test


def _split(name: str, x: np.ndarray, y: np.ndarray, reading: ArrayFormat) -> Split:
    return Split(reading.inputs(name, x), class_labels(name, y, len(x)))


def _read_own(root: Path, download: bool) -> list[np.ndarray]:
    if not root.is_file():
        raise FileNotFoundError(f"{root} is not a file; with data.name npz, data.root is the .npz file")
    return read_npz(root, ARRAYS)


def _read_mnist_like(dataset: str, root: Path, download: bool) -> list[np.ndarray]:
    for folder in (root / dataset / "raw", root / dataset, root / "raw", root):
        if any(_find_idx(folder, *file) for file in _IDX_FILES):
            break
    else:
        folder = root / dataset / "raw"
        _download(dataset, root, folder, download)
    arrays = []
    for stem, dimensions in _IDX_FILES:
        path = _find_idx(folder, stem, dimensions)
        if path is None:
            raise FileNotFoundError(
                f"{folder} has no {stem}-idx{dimensions}-ubyte. Add it, or download into an empty data.root."
            )
        arrays.append(read_idx(path, dimensions))
    return arrays


def _find_idx(folder: Path, stem: str, dimensions: int) -> Path | None:
    paths = (folder / f"{stem}{dash}idx{dimensions}-ubyte{end}" for end in ("", ".gz") for dash in "-.")
    return next((path for path in paths if path.is_file()), None)


def _read_cifar10(root: Path, download: bool) -> list[np.ndarray]:
    from torchvision.datasets import CIFAR10

    folder = root / CIFAR10.base_folder
    if not folder.exists():
        _download("CIFAR10", root, folder, download)
    try:
        # These files are pickles. torchvision opens them only if they match the official checksums.
        splits = [CIFAR10(root, train=train) for train in (True, False)]
    except RuntimeError as error:
        raise ValueError(f"{folder} is incomplete or damaged. Delete it to download it again.") from error
    return [np.asarray(array) for split in splits for array in (split.data, split.targets)]


def _download(dataset: str, root: Path, folder: Path, allowed: bool) -> None:
    """Have torchvision fetch ``folder``, which appears only once it is complete."""
    if not allowed:
        raise FileNotFoundError(
            f"{dataset} is not in {root}, and data.download is false. Put its files in {folder}, "
            "or point data.root at them."
        )
    import torchvision.datasets

    root.mkdir(parents=True, exist_ok=True)
    timeout = socket.getdefaulttimeout()
    socket.setdefaulttimeout(DOWNLOAD_TIMEOUT)  # torchvision sets none, and would wait for ever.
    try:
        with tempfile.TemporaryDirectory(dir=root) as scratch:
            getattr(torchvision.datasets, dataset)(scratch, download=True)
            folder.parent.mkdir(exist_ok=True)
            if not (folder.exists() and any(folder.iterdir())):  # Another process may have been first.
                Path(scratch, folder.relative_to(root)).replace(folder)
    except (RuntimeError, OSError, HTTPException) as error:
        raise OSError(
            f"{dataset} is not in {root}, and the download failed. Put its files in {folder}, "
            f"or point data.root at them. ({str(error).strip()})"
        ) from error
    finally:
        socket.setdefaulttimeout(timeout)


SOURCES = {
    SAMPLE_NAME: Source("the bundled sample of MNIST, not the full set", lambda *_: read_npz(SAMPLE, ARRAYS)),
    "mnist": Source("MNIST", partial(_read_mnist_like, "MNIST")),
    "fashion_mnist": Source("Fashion-MNIST", partial(_read_mnist_like, "FashionMNIST")),
    "kmnist": Source("Kuzushiji-MNIST", partial(_read_mnist_like, "KMNIST")),
    "cifar10": Source("CIFAR-10", _read_cifar10),
    "npz": Source("your own arrays", _read_own),
}
#: Every ``data.name`` for images or tables. The last two have readers of their own.
NAMES = (*SOURCES, "csv", "image_folder")
