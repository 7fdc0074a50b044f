"""Read a table as recordings: runs of rows in the order of time, each with its inputs and its targets."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_nemo.training.readers.graphs.identifiers import read_ids
from torch_nemo.training.readers.tables.columns import read_numbers
from torch_nemo.training.readers.tables.features import encode
from torch_nemo.training.readers.tables.table import Table, warn
from torch_nemo.training.schema import Column, Schema
from torch_nemo.training.splits import less_offsets
from torch_nemo.training.tasks.series.timeline import Timeline, are_even, read_timeline

#: Steps that are this many times those of training, or that much shorter, may be in another unit.
_OTHER_UNIT = 20
#: A checkpoint that does not know its targets' range takes it to be this many deviations each way.
_DEVIATIONS = 3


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


def time_steps(timeline: Timeline, time: Column | None) -> list[np.ndarray]:
    """The ``dt`` of each recording. It is exactly 1 in one whose steps are even."""
    found = timeline.in_steps_of(time.fill if time else 1)
    return [np.ones_like(dt) if are_even(dt, bool(time and time.is_legacy)) else dt for dt in found]


def read_recordings(table: Table, schema: Schema, group: str | None, is_new: bool) -> list[Recording]:
    """The table's recordings. A target whose column is absent counts as not measured."""
    groups = rows_of_each(table, group)
    timeline = read_timeline(table, schema.time, schema.time_parts, groups)
    if is_new and schema.time is not None:
        _compare_steps(table, timeline, schema.time)
    groups = dict(zip(groups, timeline.each(timeline.rows), strict=True))
    inputs = encode(table, schema.columns, is_new)
    _hold_over_gaps(inputs, table, schema, groups)
    absent = np.full(len(table), np.nan)
    targets = np.stack([read_numbers(table, name) if name in table else absent for name in schema.targets], 1)
    targets = less_offsets(targets, schema)
    recordings = []
    for (name, rows), dt in zip(groups.items(), time_steps(timeline, schema.time), strict=True):
        own = inputs[rows]
        if schema.has_previous_inputs:  # A logged input may have held before its row's time, or after it.
            own = torch.cat([own, torch.cat([own[:1], own[:-1]])], 1)
        recordings.append(
            Recording(name, rows, own, *(torch.from_numpy(a).float() for a in (targets[rows], dt)))
        )
    return recordings


def check_starts(table: Table, schema: Schema, recordings: list[Recording], start_rows: int) -> None:
    """Warn if the targets that set a simulation's start seem to be dummies."""
    assert schema.target_scale is not None
    spans = schema.target_spans or [
        [mean - _DEVIATIONS * std, mean + _DEVIATIONS * std]
        for mean, std in zip(*schema.target_scale, strict=True)
    ]
    rows = np.concatenate([each.rows[:start_rows] for each in recordings])
    starts = torch.cat([each.targets[:start_rows] for each in recordings]).numpy().T
    for name, values, (low, high) in zip(schema.targets, starts, spans, strict=True):
        if np.isnan(values).all():
            continue
        column = read_numbers(table, name)
        if len(far := rows[np.abs(values - (low + high) / 2) > high - low]) and low < high:
            row, doubt = far[0], "is far outside the values of training"
        elif len(rows) < len(table) and low < high and (column == column[0]).all():
            row, doubt = 0, "is in every row"
        else:
            continue
        warn(
            f"{table.place(name, row)}: {table.cell(name, row).strip()!r} {doubt}, and it sets the "
            "simulation's start. If it was not measured, empty the cells or remove the column"
        )


def _compare_steps(table: Table, timeline: Timeline, time: Column) -> None:
    steps = timeline.steps[timeline.steps > 0]
    if len(steps) and not 1 / _OTHER_UNIT < (ratio := np.median(steps) / time.fill) < _OTHER_UNIT:
        warn(
            f"{table.path}: the steps of {time.name!r} are {ratio:.3g} times those of training. If it is in "
            "another unit, convert it"
        )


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
            if len(known := np.flatnonzero(~missing[rows])):
                latest = (np.searchsorted(known, np.arange(len(rows)), "right") - 1).clip(0)
                inputs[rows, place] = inputs[rows[known[latest]], place]
