"""A table's target column: whether it holds classes or a quantity, and its values."""

from typing import Literal

import numpy as np

from torch_nemo.training.readers.arrays import MAX_CLASSES
from torch_nemo.training.readers.tables.cells import fitting_marks, number
from torch_nemo.training.readers.tables.columns import (
    FEW_VALUES,
    announce_joined,
    holds_codes,
    holds_numbers,
    read_numbers,
    read_words,
)
from torch_nemo.training.readers.tables.features import are_mostly_distinct
from torch_nemo.training.readers.tables.missing_codes import announce_codes
from torch_nemo.training.readers.tables.table import Table, warn

Goal = Literal["auto", "classification", "regression"]


def learn_classes(table: Table, name: str, goal: Goal) -> list[str] | None:
    """The names of the classes, in order, or None for a quantity."""
    if goal == "regression":
        return None
    if goal == "auto" and holds_numbers(table, name) and not holds_codes(table, name):
        values = read_numbers(table, name, ", or pass --data.task classification")
        if is_quantity(values[~np.isnan(values)], f"{table.path}: the target {name!r}"):
            return None
    names, where = read_words(table, name).names, f"{table.path}: the target {name!r}"
    if not 2 <= len(names) <= MAX_CLASSES:
        raise ValueError(f"{where} must have from 2 to {MAX_CLASSES:,} classes, and has {len(names):,}")
    if goal == "auto" and are_mostly_distinct(len(names), len(table)):
        raise ValueError(
            f"{where} has {len(names):,} different texts, such as {names[0]!r}, in {len(table):,} rows. "
            "Write a quantity as bare numbers; if these are classes, pass --data.task classification"
        )
    announce_joined(table, name)
    names = list(names)
    if all(map(fitting_marks, names)):
        names.sort(key=lambda text: number(text, fitting_marks(text)[0]) or 0)
    return names


def read_targets(table: Table, name: str, class_names: list[str] | None) -> np.ndarray:
    """Each row's quantity, or the index of its class, in float64. It is NaN where it is missing."""
    if class_names is None:
        targets = read_numbers(table, name)
        announce_codes(table, name, is_target=True)
    else:
        words = read_words(table, name)
        codes = words.among(class_names)
        if len(new := np.flatnonzero((codes < 0) & (words.codes >= 0))):
            label = words.names[words.codes[new[0]]]
            raise ValueError(f"{table.place(name, new[0])}: {label!r} is not among the classes of training")
        targets = np.where(codes < 0, np.nan, codes)
    if np.isnan(targets).all():
        raise ValueError(f"{table.path}: the target {name!r} has no values")
    return targets


def labelled_rows(table: Table, name: str, targets: np.ndarray) -> np.ndarray:
    """The rows that have a target. The others get a warning."""
    if len(missing := np.flatnonzero(np.isnan(targets))):
        warn(
            f"{table.place(name, missing[0])}: the target is missing, so the row is left out "
            f"(rows like it: {len(missing):,})"
        )
    return np.flatnonzero(~np.isnan(targets))


def is_quantity(values: np.ndarray, subject: str) -> bool:
    """Whether these targets are amounts, and not the numbers of classes. A doubt gets a warning."""
    distinct = np.unique(values)
    if len(distinct) <= 2:
        return False
    if (distinct != distinct.round()).any() or len(distinct) > len(values) / 2:
        return True
    if len(distinct) > FEW_VALUES:
        warn(
            f"{subject} has {len(distinct):,} different whole numbers, and is taken for a quantity; say "
            "which it is with --data.task regression or classification"
        )
    return len(distinct) > FEW_VALUES
