"""Turn a table's columns into a network's inputs."""

import warnings
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torch_nemo.training.formats import MAX_ARRAY_BYTES
from torch_nemo.training.schema import Column
from torch_nemo.training.tables.columns import holds_numbers, read_numbers, read_words
from torch_nemo.training.tables.table import Table

MAX_CATEGORIES = 1000
FEW_VALUES = 20


def are_mostly_distinct(values: int, rows: int) -> bool:
    """Whether so many distinct values are names, dates or amounts, and not categories."""
    return values > max(FEW_VALUES, rows / 2)


def learn_column(table: Table, name: str, rows: np.ndarray, categorical: bool) -> Column | None:
    """How to encode a column, going by these rows. None, with a warning, if it is of no use."""
    if not categorical and holds_numbers(table, name):
        values = read_numbers(table, name, f", or pass --data.categorical {name!r}")[rows]
        known = values[~np.isnan(values)]
        if _varies(np.where(np.isnan(values), np.inf, values)):
            return Column(name, fill=float(np.median(known)), flag_missing=len(known) < len(values))
        categories = []
    else:
        words = read_words(table, name)
        codes = words.codes[rows]
        categories = [words.names[code] for code in np.unique(codes) if code >= 0] if _varies(codes) else []
    if not categories:
        reason = "it is empty or constant in the training rows"
    elif not categorical and are_mostly_distinct(len(categories), len(rows)):
        reason = f"its texts, such as {categories[0]!r}, are neither numbers nor repeated"
    elif len(categories) > MAX_CATEGORIES:
        reason = f"it has {len(categories):,} categories, and the limit is {MAX_CATEGORIES:,}"
    else:
        return Column(name, categories)
    warnings.warn(f"{table.path}: the column {name!r} is left out, since {reason}", stacklevel=1)
    return None


def _varies(values: np.ndarray) -> bool:
    return bool((values != values[0]).any())


def encode(table: Table, columns: Sequence[Column], warn: bool = True) -> Tensor:
    """The inputs ``(rows, features)``. A missing or new category sets none of its column's inputs."""
    width = sum(column.width for column in columns)
    if 4 * len(table) * width > MAX_ARRAY_BYTES:
        widest = max(columns, key=lambda column: column.width)
        raise ValueError(
            f"{table.path}: {len(table):,} rows of {width:,} inputs are over the limit of "
            f"{MAX_ARRAY_BYTES:,} bytes; the column with the most is {widest.name!r}"
        )
    inputs, start = np.zeros((len(table), width), np.float32), 0
    empty = np.ones(len(table), bool)
    for column in columns:
        if column.categories is None:
            values = read_numbers(table, column.name)
            inputs[:, start] = np.nan_to_num(values, nan=column.fill)
            empty &= np.isnan(values)
            if column.flag_missing:
                inputs[:, start + 1] = np.isnan(values)
        else:
            words = read_words(table, column.name)
            empty &= words.codes < 0
            codes = words.among(column.categories)
            inputs[codes >= 0, start + codes[codes >= 0]] = 1
            if warn and len(new := np.flatnonzero((codes < 0) & (words.codes >= 0))):
                first = words.names[words.codes[new[0]]]
                warnings.warn(
                    f"{table.place(column.name, new[0])}: {first!r} was not seen in training, "
                    f"and counts as missing (rows like it: {len(new):,})",
                    stacklevel=1,
                )
        start += column.width
    if warn and empty.any():
        warnings.warn(
            f"{table.path}, line {table.lines[int(empty.argmax())]}: every input is missing, but it counts "
            f"as a row (rows like it: {empty.sum():,})",
            stacklevel=1,
        )
    return torch.from_numpy(inputs)
