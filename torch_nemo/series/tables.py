"""Put a caller's recordings into a table, which the command's code reads as it reads a file's."""

import math
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from torch_nemo.series.frames import (
    Frame,
    Values,
    is_list_of_recordings,
    place_names,
    read_frame,
    read_times,
)
from torch_nemo.training.readers.tables.cells import key
from torch_nemo.training.readers.tables.column_text import WIDEST, ColumnText
from torch_nemo.training.readers.tables.table import Dialect, Table


class Given(NamedTuple):
    """One recording, as the caller gave it."""

    u: Frame
    y: Frame | None
    time: Any


class ArrayTable(Table):
    """Its lines are the rows, which count from 0 and on through all recordings."""

    def place(self, name: str, row: int) -> str:
        return f"row {self.lines[row]}, column {self.names[key(name)]!r}"


def read_given(u: Any, y: Any, time: Any, y_may_be_short: bool) -> list[Given]:
    """The recordings, once their lengths have been checked."""
    if not is_list_of_recordings(u):
        for name, other in (("y", y), ("time", time)):
            if is_list_of_recordings(other):
                raise ValueError(f"{name} is a list of recordings, but u is a single one")
        return [_one(u, y, time, "", y_may_be_short)]
    for name, other in (("y", y), ("time", time)):
        if other is not None and not (isinstance(other, list | tuple) and len(other) == len(u)):
            raise ValueError(f"u is a list of {len(u)} recordings, so {name} must be a list of as many")
    return [
        _one(own, None if y is None else y[k], None if time is None else time[k], f"[{k}]", y_may_be_short)
        for k, own in enumerate(u)
    ]


def _one(u: Any, y: Any, time: Any, suffix: str, y_may_be_short: bool) -> Given:
    inputs = read_frame(u, f"u{suffix}")
    if not inputs.rows:
        raise ValueError(f"u{suffix} has no rows")
    if time is not None and np.shape(time) != (inputs.rows,):
        raise ValueError(
            f"time{suffix} must have one entry for each of the {inputs.rows:,} rows of u{suffix}; got the "
            f"shape {np.shape(time)}"
        )
    if y is None:
        return Given(inputs, None, time)
    outputs = read_frame(y, f"y{suffix}")
    if outputs.rows > inputs.rows or (outputs.rows < inputs.rows and not y_may_be_short):
        raise ValueError(f"u{suffix} has {inputs.rows:,} rows, but y{suffix} has {outputs.rows:,}")
    both_have_times = inputs.times is not None and outputs.times is not None
    if both_have_times and not (inputs.times[: outputs.rows] == outputs.times).all():
        raise ValueError(f"the index of y{suffix} has other times than the same rows of u{suffix}")
    return Given(inputs, outputs, time)


def times_of(given: Sequence[Given]) -> list[Values]:
    """Each recording's times, which are those passed as such, or else u's index. There may be none."""
    times = [u.times if time is None else time for u, _, time in given]
    found = [read_times(each) for each in times if each is not None]
    if 0 < len(found) < len(given):
        raise ValueError("some recordings have times and others have none; give them for all, or for none")
    return found


def matched(frame: Frame, names: Sequence[str]) -> list[Values]:
    """The columns of these ``names``. They go by their places if either side has no names."""
    found = [frame.find(name) for name in names]
    if frame.has_names and all(found):
        return [frame.values(name) for name in filter(None, found)]
    wanted = ", ".join(map(repr, names))
    if frame.has_names and list(names) != place_names(frame.title[0], len(names)):
        raise ValueError(
            f"{frame.title} has no column {names[found.index(None)]!r}. It needs {wanted}, and has "
            f"{', '.join(map(repr, frame.columns))}"
        )
    if len(frame.columns) != len(names):
        raise ValueError(
            f"{frame.title} has {len(frame.columns):,} column{'s' * (len(frame.columns) != 1)}, but needs "
            f"{len(names):,}: {wanted}"
        )
    return [frame.values(name) for name in frame.columns]


def columns_of(
    given: Sequence[Given], inputs: Sequence[str], targets: Sequence[str]
) -> dict[str, list[Values]]:
    """Each input's and target's values in each recording. Where y ends, its values are gaps."""
    columns: dict[str, list[Values]] = {name: [] for name in (*inputs, *targets)}
    for u, y, _ in given:
        for name, values in zip(inputs, matched(u, inputs), strict=True):
            columns[name].append(values)
        measured = matched(y, targets) if y and y.rows else [Values(np.zeros(0))] * len(targets)
        for name, values in zip(targets, measured, strict=True):
            if not values.holds_numbers:
                raise TypeError(f"y must hold numbers, and its column {name!r} does not")
            padded = np.pad(values.cells, (0, u.rows - len(values.cells)), constant_values=np.nan)
            columns[name].append(Values(padded))
    return columns


def recording_numbers(given: Sequence[Given]) -> list[Values]:
    return [Values(np.full(each.u.rows, str(number))) for number, each in enumerate(given)]


def free_name(name: str, taken: Collection[str]) -> str:
    while key(name) in map(key, taken):
        name += "_"
    return name


def make_table(columns: dict[str, list[Values]], categorical: Collection[str]) -> Table:
    """The recordings follow each other. Numbers are handed over as they are, and not read from their text."""
    texts = {}
    numbers = {}
    for name, parts in columns.items():
        is_words = name in categorical
        texts[key(name)] = _column_text([text for part in parts for text in _texts(part, is_words)])
        if not is_words and all(part.holds_numbers for part in parts):
            numbers["numbers", key(name)] = np.concatenate([part.cells for part in parts])
    names = {key(name): name for name in columns}
    lines = np.arange(len(next(iter(texts.values()))))
    table = ArrayTable(Path("the data"), Dialect(decimal="point"), ",", names, texts, lines)
    table.parsed.update(numbers)
    return table


def _texts(values: Values, is_words: bool) -> list[str]:
    if not values.holds_numbers:
        return values.cells.tolist()
    write = bool if is_words and values.is_boolean else float
    return ["" if math.isnan(number) else repr(write(number)) for number in values.cells.tolist()]


def _column_text(texts: list[str]) -> ColumnText:
    cells = [text.encode() for text in texts]
    lengths = np.array(list(map(len, cells)))
    return ColumnText(b"".join(cells) + bytes(WIDEST), lengths.cumsum() - lengths, lengths)
