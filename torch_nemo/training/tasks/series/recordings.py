"""Read a table as recordings: runs of rows in the order of time, each with its inputs and its targets."""

import re
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_nemo.training.readers.graphs.identifiers import read_ids
from torch_nemo.training.readers.tables import dates
from torch_nemo.training.readers.tables.cells import key
from torch_nemo.training.readers.tables.columns import holds_numbers, parsed_numbers, read_numbers
from torch_nemo.training.readers.tables.features import encode
from torch_nemo.training.readers.tables.table import Table, warn
from torch_nemo.training.schema import Column, Schema

_TIME_NAME = re.compile(r"(t|time|timestamp|seconds|secs?)([ _(\[]+(s|ms|sec|min|h)[)\]]?)?")
#: Steps that are within this share of the usual one count as even, since times are written rounded.
_JITTER = 0.02


class Recording(NamedTuple):
    name: str
    #: The table's rows that it comes from.
    rows: np.ndarray
    #: ``(length, features)``.
    inputs: Tensor
    #: ``(length, targets)``, with NaN where nothing was measured.
    targets: Tensor
    #: ``(length,)``: the time since the row before, in usual steps.
    dt: Tensor

    def part(self, first: int, stop: int) -> "Recording":
        return Recording(self.name, *(values[first:stop] for values in self[1:]))  # type: ignore[arg-type]


def rows_of_each(table: Table, group: str | None) -> dict[str, np.ndarray]:
    """The rows of each recording, by its name, in the order in which the file first names them."""
    if group is None:
        return {"": np.arange(len(table))}
    cells = read_ids(table, group)
    numbers = {name: number for number, name in enumerate(dict.fromkeys(cells))}
    codes = np.array([numbers[cell] for cell in cells])
    return dict(
        zip(numbers, np.split(codes.argsort(kind="stable"), np.bincount(codes).cumsum()[:-1]), strict=True)
    )


def find_time_column(table: Table, taken: list[str]) -> str | None:
    """The first column that holds dates or is named like a time, and is not ``taken`` for something else."""
    free = (name for name in table.names.values() if key(name) not in map(key, taken))
    return next(
        (
            n
            for n in free
            if dates.holds_dates(table, n) or (_TIME_NAME.fullmatch(key(n)) and holds_numbers(table, n))
        ),
        None,
    )


def learn_time(table: Table, name: str, groups: dict[str, np.ndarray]) -> Column:
    """The column of times, with the median step."""
    column = Column(table.names[key(name)])
    if not holds_numbers(table, name):
        column = replace(column, origin=0.0, day_first=dates.read_times(table, name).day_first)
    steps = np.concatenate([each[1:] for each in _steps(table, column, groups)])
    if not (steps > 0).any():
        raise ValueError(f"{table.path}: the time in the column {name!r} never moves on")
    return replace(column, fill=float(np.median(steps[steps > 0])))


def time_steps(table: Table, column: Column | None, groups: dict[str, np.ndarray]) -> list[np.ndarray]:
    """The ``dt`` of each recording. It is exactly 1 in one whose steps are even."""
    if column is None:
        return [np.ones(len(rows)) for rows in groups.values()]
    found = [np.nan_to_num(steps / column.fill, nan=1.0) for steps in _steps(table, column, groups)]
    return [np.ones_like(dt) if np.abs(dt - 1).max() <= _JITTER else dt for dt in found]


def read_recordings(table: Table, schema: Schema, group: str | None, is_new: bool) -> list[Recording]:
    """The table's recordings. A target whose column is absent counts as not measured."""
    groups = rows_of_each(table, group)
    inputs = encode(table, schema.columns, is_new)
    _hold_over_gaps(inputs, table, schema, groups)
    absent = np.full(len(table), np.nan)
    targets = np.stack([read_numbers(table, name) if name in table else absent for name in schema.targets], 1)
    recordings = []
    for (name, rows), dt in zip(groups.items(), time_steps(table, schema.time, groups), strict=True):
        own = inputs[rows]
        if schema.has_previous_inputs:  # A logged input may have held before its row's time, or after it.
            own = torch.cat([own, torch.cat([own[:1], own[:-1]])], 1)
        recordings.append(
            Recording(name, rows, own, *(torch.from_numpy(a).float() for a in (targets[rows], dt)))
        )
    return recordings


def _steps(table: Table, column: Column, groups: dict[str, np.ndarray]) -> list[np.ndarray]:
    """The time since the row before, in each recording. It is NaN in the first row."""
    name = column.name
    times = (
        parsed_numbers(table, name)
        if column.origin is None
        else dates.read_times(table, name, column.day_first)[0]
    )
    if len(wrong := np.flatnonzero(~np.isfinite(times))):
        text = table.cell(name, wrong[0]).strip()
        problem = f"{text!r} is not a time like those of the column" if text else "the time is missing"
        raise ValueError(f"{table.place(name, wrong[0])}: {problem}. Correct the cell, or remove the row")
    found = [np.diff(times[rows], prepend=np.nan) for rows in groups.values()]
    for rows, steps in zip(groups.values(), found, strict=True):
        if len(backwards := np.flatnonzero(steps < 0)):
            before, row = rows[backwards[0] - 1 : backwards[0] + 1]
            raise ValueError(
                f"{table.place(name, row)}: time runs backwards, from {table.cell(name, before).strip()!r} "
                f"to {table.cell(name, row).strip()!r}. Sort the rows by time; if the file holds several "
                "recordings, name the column that tells them apart with --data.group"
            )
    return found


def _hold_over_gaps(inputs: Tensor, table: Table, schema: Schema, groups: dict[str, np.ndarray]) -> None:
    """Give each missing number the last value that its recording had, or at its start the first."""
    places = np.cumsum([0, *(column.width for column in schema.columns)])
    for column, place in zip(schema.columns, places, strict=False):
        if column.categories is not None or column.origin is not None:
            continue
        missing = np.isnan(read_numbers(table, column.name))
        if not missing.any():
            continue
        warn(
            f"{table.place(column.name, int(missing.argmax()))}: the value is missing, so the one before it "
            f"is held (rows like it: {missing.sum():,})"
        )
        for rows in groups.values():
            if len(known := rows[~missing[rows]]):
                inputs[rows, place] = inputs[
                    known[(np.searchsorted(known, rows, "right") - 1).clip(0)], place
                ]
