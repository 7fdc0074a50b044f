"""Decide how a table's columns become a network's inputs, and turn them into those."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torch_nemo.training.readers.formats import MAX_ARRAY_BYTES
from torch_nemo.training.readers.tables import dates
from torch_nemo.training.readers.tables.columns import (
    FEW_VALUES,
    announce_joined,
    holds_codes,
    holds_numbers,
    parsed_numbers,
    read_numbers,
    read_words,
)
from torch_nemo.training.readers.tables.missing_codes import announce_codes
from torch_nemo.training.readers.tables.table import Table, warn
from torch_nemo.training.schema import Column, offset_of

MAX_CATEGORIES = 1000

_ID_WORDS = {
    "id",
    "idx",
    "index",
    "key",
    "no",
    "nr",
    "num",
    "number",
    "row",
    "rowid",
    "serial",
    "unnamed",
    "#",
}
#: About this many rows, evenly spread, are enough for a median.
_MEDIAN_ROWS = 50_000
_CONSTANT = "it is empty or constant in the training rows"


class _Useless(Exception):
    """A column cannot be an input. The text gives the reason."""


def are_mostly_distinct(values: int, rows: int) -> bool:
    """Whether so many distinct values are names or amounts, and not categories."""
    return values > max(FEW_VALUES, rows / 2)


def learn_column(
    table: Table, name: str, rows: np.ndarray, categorical: bool = False, is_named: bool = False
) -> Column | None:
    """How to encode a column, going by these rows. It is None, with a warning, if the column is of no use.

    One that the user has named as an input is kept, or else refused.
    """
    try:
        if not categorical and dates.holds_dates(table, name):
            return _date_column(table, name, rows, is_named)
        if not categorical and holds_numbers(table, name) and not holds_codes(table, name):
            values = read_numbers(table, name)
            if not is_named and identifies_rows(table, name):
                raise _Useless(
                    f"it seems to identify the rows. To have it in predictions, pass --data.id {name!r}"
                )
            column = _number_column(name, values[rows], is_named)
            announce_codes(table, name)
            return replace(column, offset=offset_of(*column.span or ()))
        return _word_column(table, name, rows, categorical, is_named)
    except _Useless as reason:
        if is_named:
            raise ValueError(
                f"{table.path}: the column {name!r} cannot be an input, since {reason}"
            ) from None
        warn(f"{table.path}: the column {name!r} is left out, since {reason}")
        return None


def counts_rows(table: Table, column: Column) -> bool:
    """Whether a column of numbers has each whole number of some range once, in any order, or nearly so."""
    if column.categories is not None or column.origin is not None or column.span is None:
        return False
    is_dense = len(table) / 2 < column.span[1] - column.span[0] < 1.2 * len(table)
    return is_dense and _all_differ(read_numbers(table, column.name))


def identifies_rows(table: Table, name: str) -> bool:
    """Whether the column is named like an ID, and has another whole number in each row."""
    return (
        is_named_like_an_id(name) and holds_numbers(table, name) and _all_differ(parsed_numbers(table, name))
    )


def is_named_like_an_id(name: str) -> bool:
    """Whether the name is like ``id``, ``PassengerId``, ``order no`` or ``userid``, but not like ``paid``."""
    words = [word.casefold() for word in re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])", name)] or [name]
    return words[0] == "id" or words[-1] in _ID_WORDS or bool(re.search(r"[^abclmopu]id$", words[-1]))


def _all_differ(values: np.ndarray) -> bool:
    """Whether these are whole numbers, none of which is repeated."""
    return (
        len(values) > FEW_VALUES
        and (values == values.round()).all()
        and len(np.unique(values)) == len(values)
    )


def _number_column(name: str, values: np.ndarray, may_be_constant: bool) -> Column:
    gaps = np.count_nonzero(np.isnan(values))
    span = [float(extreme.reduce(values)) for extreme in (np.fmin, np.fmax)]
    if gaps == len(values) or (span[0] == span[1] and not gaps and not may_be_constant):
        raise _Useless(_CONSTANT)
    sample = values[:: 1 + (len(values) - gaps) // _MEDIAN_ROWS]
    fill = span[0] if np.isnan(sample).all() else float(np.nanmedian(sample))
    return Column(name, fill=fill, flag_missing=bool(gaps), span=span)


def _date_column(table: Table, name: str, rows: np.ndarray, may_be_constant: bool) -> Column:
    times = dates.read_times(table, name)
    seconds = times.local
    known = seconds[rows][~np.isnan(seconds[rows])]
    origin = float(known.min()) if len(known) else 0.0
    column = _number_column(name, (seconds[rows] - origin) / dates.DAY, may_be_constant)
    return replace(column, origin=origin, cycles=dates.useful_cycles(known), date_order=times.order)


def _word_column(
    table: Table, name: str, rows: np.ndarray, categorical: bool, may_be_constant: bool
) -> Column:
    words = read_words(table, name)
    codes = np.flatnonzero(np.bincount(words.codes[rows] + 1)) - 1
    categories = [words.names[code] for code in codes if code >= 0]
    if not categories or (len(codes) < 2 and not may_be_constant):
        raise _Useless(_CONSTANT)
    if not categorical and are_mostly_distinct(len(categories), len(rows)):
        raise _Useless(f"its texts, such as {categories[-1]!r}, are neither numbers nor repeated")
    if len(categories) > MAX_CATEGORIES:
        raise _Useless(f"it has {len(categories):,} categories, and the limit is {MAX_CATEGORIES:,}")
    announce_joined(table, name)
    return Column(name, categories)


def encode(table: Table, columns: Sequence[Column], is_new: bool = True) -> Tensor:
    """The inputs ``(rows, features)``. A file that ``is_new`` gets warnings where it is unlike training."""
    width = sum(column.width for column in columns)
    if 4 * len(table) * width > MAX_ARRAY_BYTES:
        widest = max(columns, key=lambda column: column.width)
        raise ValueError(
            f"{table.path}: {len(table):,} rows of {width:,} inputs are over the limit of "
            f"{MAX_ARRAY_BYTES:,} bytes; the column with the most is {widest.name!r}"
        )
    inputs, start = np.zeros((len(table), width), np.float32, order="F"), 0
    empty = np.full(len(table), bool(columns))
    for column in columns:
        fill = _fill_numbers if column.categories is None else _fill_categories
        empty &= fill(inputs[:, start : start + column.width], table, column, is_new)
        start += column.width
    if is_new and empty.any():
        warn(
            f"{table.path}, line {table.lines[empty.argmax()]}: every input is missing, but it counts as a "
            f"row (rows like it: {empty.sum():,})"
        )
    return torch.from_numpy(np.ascontiguousarray(inputs))


def _fill_numbers(inputs: np.ndarray, table: Table, column: Column, is_new: bool) -> np.ndarray:
    """Write the inputs of a column of numbers or dates, and return where it is missing."""
    if column.origin is None:
        values = read_numbers(table, column.name)
    else:
        times = dates.read_times(table, column.name, column)
        values = ((times.seconds if column.is_legacy else times.local) - column.origin) / dates.DAY
    missing = np.isnan(values)
    inputs[:, 0] = values - column.offset if column.offset else values
    inputs[missing, 0] = column.fill - column.offset
    if column.flag_missing:
        inputs[:, 1] = missing
    if column.origin is not None and column.cycles:
        seconds = column.origin + (np.nan_to_num(values) * dates.DAY).round(3)
        cycles = [dates.cycle_inputs(seconds, cycle) for cycle in column.cycles]
        inputs[:, 1 + column.flag_missing :] = np.hstack(cycles) * ~missing[:, None]
    if is_new and column.span is not None:
        low, high = column.span
        if len(far := np.flatnonzero(np.abs(values - (low + high) / 2) > 1.5 * (high - low))):
            seen = "the dates" if column.origin is not None else f"the range {low:.12g} to {high:.12g}"
            warn(
                f"{table.place(column.name, far[0])}: {table.cell(column.name, far[0])!r} is far outside "
                f"{seen} of training, so its prediction is a guess (rows like it: {len(far):,})"
            )
    return missing


def _fill_categories(inputs: np.ndarray, table: Table, column: Column, is_new: bool) -> np.ndarray:
    """Set each row's category, and return where it is missing. A new category sets no input."""
    words = read_words(table, column.name)
    codes = words.among(column.categories or ())
    known = np.flatnonzero(codes >= 0)
    inputs[known, codes[known]] = 1
    if is_new and len(new := np.flatnonzero((codes < 0) & (words.codes >= 0))):
        warn(
            f"{table.place(column.name, new[0])}: {words.names[words.codes[new[0]]]!r} was not seen in "
            f"training, and counts as missing (rows like it: {len(new):,})"
        )
    return words.codes < 0
