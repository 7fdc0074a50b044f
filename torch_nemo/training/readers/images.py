"""Read folders of images."""

import math
import os
import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from torch_nemo.training.readers.formats import MAX_ARRAY_BYTES
from torch_nemo.training.readers.pixels import find_white_level, read_pixels, upright_shape
from torch_nemo.training.readers.tables.cells import tidy
from torch_nemo.training.schema import Schema
from torch_nemo.training.splits import Loaded, Split, split_off_test

MAX_DEFAULT_SIDE = 64
SUFFIXES = (
    ".bmp",
    ".gif",
    ".jfif",
    ".jpeg",
    ".jpg",
    ".pbm",
    ".pgm",
    ".png",
    ".ppm",
    ".tif",
    ".tiff",
    ".webp",
)

_SYSTEM_NAMES = ("__macosx", "thumbs.db", "desktop.ini")


def load_image_folder(root: Path, test_root: Path | None, side: int | None, saved: Schema | None) -> Loaded:
    """The splits of a folder with a folder for each class, read by the ``saved`` schema if there is one."""
    parts = {folder.name.casefold(): folder for folder in _folders(root)}
    if "train" in parts and parts.keys() <= {"train", "val", "valid", "validation", "test"}:
        root = parts.pop("train")
        if parts and test_root is None:
            test_root = parts.pop(min(parts))  # test, or else validation
        for unused in parts.values():
            warnings.warn(f"{unused} is not used: validation images are held out of {root}", stacklevel=1)
    classes = _classes(root)
    saved = saved or Schema()
    names, shape = saved.class_names or list(classes), saved.image_shape
    if shape and side and shape[1:] != [side, side]:
        raise ValueError(f"data.image_size is {side}, but the checkpoint was trained with {shape[1:]}")
    if len(names) < 2:
        raise ValueError(
            f"{root} needs a folder of images for each of at least two classes, and has {len(names)}"
        )
    files = [file for files in classes.values() for file in files]
    schema = Schema(
        class_names=names,
        image_shape=shape or _common_shape(files, side),
        white_level=saved.white_level or find_white_level(files),
    )
    train = _read_classes(root, classes, schema)
    if test_root is None:
        parts_of = split_off_test(train.labels.numpy())
        train, test = (train.rows(part) for part in parts_of)
    else:
        test = _read_classes(test_root, _classes(test_root), schema)
    return Loaded(train, test, schema)


def find_images(folder: Path) -> list[Path]:
    """The images in a folder and below it, sorted by path. Other files get one warning, unless hidden."""
    files = []
    for parent, folders, names in os.walk(folder):
        folders[:] = filter(_is_visible, folders)
        files += [Path(parent, name) for name in filter(_is_visible, names)]
    if others := [file for file in files if file.suffix.lower() not in SUFFIXES]:
        warnings.warn(
            f"{min(others)} is skipped, as it is no image (files like it: {len(others):,})", stacklevel=1
        )
    return sorted(file for file in files if file.suffix.lower() in SUFFIXES)


def read_images(files: Sequence[Path], shape: Sequence[int], white_level: int | None = None) -> Tensor:
    """Bytes ``(N, *shape)``, stretched to fit. By default, these files decide the white level."""
    if len(files) * math.prod(shape) > MAX_ARRAY_BYTES:
        raise ValueError(
            f"{len(files):,} images of the shape {shape} are over the limit of {MAX_ARRAY_BYTES:,} bytes"
        )
    white_level = white_level or find_white_level(files)
    pixels = np.empty((len(files), *shape), np.uint8)
    for index, file in enumerate(files):
        pixels[index] = read_pixels(file, shape, white_level)
    return torch.from_numpy(pixels)


def _is_visible(name: str) -> bool:
    return not name.startswith(".") and name.casefold() not in _SYSTEM_NAMES


def _folders(root: Path) -> list[Path]:
    if not root.is_dir():
        raise FileNotFoundError(
            f"{root} is not a folder; image_folder needs one with a folder for each class"
        )
    return sorted(path for path in root.iterdir() if path.is_dir() and _is_visible(path.name))


def _classes(root: Path) -> dict[str, list[Path]]:
    """Each class's files, by its name."""
    classes: dict[str, list[Path]] = {}
    for folder in _folders(root):
        if files := find_images(folder):
            classes.setdefault(tidy(folder.name), []).extend(files)
        else:
            warnings.warn(f"{folder} has no images, so it is no class", stacklevel=1)
    if loose := [
        path for path in root.iterdir() if path.suffix.lower() in SUFFIXES and _is_visible(path.name)
    ]:
        warnings.warn(
            f"{min(loose)} is skipped, as it is in no class (files like it: {len(loose):,})", stacklevel=1
        )
    return classes


def _read_classes(root: Path, classes: dict[str, list[Path]], schema: Schema) -> Split:
    names, shape = schema.class_names or [], schema.image_shape or []
    if not classes:
        raise ValueError(f"{root} has no folder of images")
    if new := classes.keys() - set(names):
        raise ValueError(f"{root / min(new)} is not among the classes of training")
    labels = [label for name, files in classes.items() for label in [names.index(name)] * len(files)]
    return Split(
        read_images([file for files in classes.values() for file in files], shape, schema.white_level),
        torch.tensor(labels),
    )


def _common_shape(files: Sequence[Path], side: int | None) -> list[int]:
    """Grey if all are. Unless a side is given, the median height and width, shrunk to the default's limit."""
    shapes = np.array([upright_shape(file) for file in files])
    median = np.median(shapes[:, 1:], 0)
    sides = [side, side] if side else median * min(1, MAX_DEFAULT_SIDE / median.max())
    return [int(shapes[:, 0].max()), *(max(1, round(length)) for length in sides)]
