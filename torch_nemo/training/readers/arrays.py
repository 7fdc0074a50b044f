"""Turn arrays into inputs and labels: what their axes and their integers stand for."""

import warnings
from dataclasses import dataclass
from typing import Literal, get_args

import numpy as np
import torch
from torch import Tensor

from torch_nemo.errors import check_choice

MAX_CLASSES = 100_000
FEW_CLASSES = 20  # Up to here, labels are taken for classes however they are spread.

Channels = Literal["auto", "first", "last"]
Integers = Literal["auto", "pixels", "values"]


@dataclass(frozen=True)
class ArrayFormat:
    """How to read an array of inputs. The fields are the data module's options of the same names."""

    channels: Channels = "auto"
    integers: Integers = "auto"

    def __post_init__(self) -> None:
        check_choice("data.channels", self.channels, get_args(Channels))
        check_choice("data.integers", self.integers, get_args(Integers))

    def inputs(self, name: str, x: np.ndarray) -> Tensor:
        """``(N, features)`` or ``(N, C, H, W)``: bytes if they are pixels, and otherwise floats."""
        if not 2 <= x.ndim <= 4 or x.size == 0:
            raise ValueError(f"{name} inputs must be one or more vectors or images, got the shape {x.shape}")
        pixels = self._holds_pixels(x)
        if pixels and not 0 <= x.min() <= x.max() <= 255:
            raise ValueError(
                f"{name} inputs are integers outside 0 to 255, so they are not pixels; "
                "pass --data.integers values to use them as they are"
            )
        if x.ndim == 3:
            x = x[:, None]
        elif x.ndim == 4 and self._has_channels_last(*x.shape[1:]):
            x = x.transpose(0, 3, 1, 2)
        x = np.ascontiguousarray(x, np.uint8 if pixels else np.float32)
        if not np.isfinite(x).all():
            raise ValueError(f"{name} inputs hold NaN or infinity")
        return torch.from_numpy(x)

    def _holds_pixels(self, x: np.ndarray) -> bool:
        if x.dtype.kind not in "iu":
            return False
        if self.integers != "auto":
            return self.integers == "pixels"
        if x.ndim == 2 and x.shape[1] >= 64 and (x.min(), x.max()) == (0, 255):
            warnings.warn(
                "this table's integers are used as they are, but look like flattened images; "
                "--data.integers pixels scales them to [0, 1], and --data.integers values keeps them",
                stacklevel=1,
            )
        return x.ndim > 2

    def _has_channels_last(self, first: int, middle: int, last: int) -> bool:
        if self.channels != "auto":
            return self.channels == "last"
        if first in (1, 3) or last in (1, 3):  # grey or colour
            return first not in (1, 3)
        if first != last and middle in (first, last):  # square
            return middle == first
        if min(first, last) <= 4 < max(first, last):
            return last < first
        warnings.warn(
            f"images of shape {first, middle, last} are read as (channels, height, width); "
            "say which axis holds the channels with --data.channels first or last",
            stacklevel=1,
        )
        return False


def class_labels(name: str, y: np.ndarray, samples: int) -> Tensor:
    """The classes ``(samples,)`` that an array of labels names."""
    if y.shape not in ((samples,), (samples, 1)):
        raise ValueError(f"{samples} {name} inputs need one label each, got labels of shape {y.shape}")
    y = y.astype(np.float64).ravel()
    if not ((y >= 0) & (y < MAX_CLASSES) & (y == y.round())).all():
        raise ValueError(
            f"{name} labels must be whole numbers from 0 to {MAX_CLASSES - 1:,}: "
            "they name classes, and regression needs a CSV file"
        )
    return torch.from_numpy(y).long()


def check_not_a_quantity(labels: Tensor, classes: int) -> None:
    """Refuse training labels that are spread as prices or ages are, and warn of doubtful ones."""
    sizes = labels.bincount(minlength=classes)
    rare = int((sizes < 2).sum())
    if classes <= FEW_CLASSES or rare <= classes / 10:
        return
    message = (
        f"the labels look like a quantity: they make {classes:,} classes, of which {rare:,} have fewer than "
        f"two training samples. Regression needs a CSV file; if they are classes, pass --data.num_classes "
        f"{classes}"
    )
    if sizes.count_nonzero() > FEW_CLASSES and rare > classes / 2:
        raise ValueError(message)
    warnings.warn(message, stacklevel=1)
