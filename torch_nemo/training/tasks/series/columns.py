"""Decide which of a table's columns are a series' time and inputs."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from torch_nemo.training.readers.tables import dates
from torch_nemo.training.readers.tables.alignment import INDEX
from torch_nemo.training.readers.tables.cells import key
from torch_nemo.training.readers.tables.columns import holds_numbers, parsed_numbers
from torch_nemo.training.readers.tables.features import identifies_rows, is_named_like_an_id, learn_column
from torch_nemo.training.readers.tables.table import Table, warn
from torch_nemo.training.readers.tables.targets import read_targets
from torch_nemo.training.schema import Column, Schema
from torch_nemo.training.splits import with_target_offsets
from torch_nemo.training.tasks.series.clocks import Groups, Motion, Parts, find_clocks, read_clock
from torch_nemo.training.tasks.series.long_tables import PIVOT
from torch_nemo.training.tasks.series.recordings import rows_of_each, time_steps
from torch_nemo.training.tasks.series.timeline import Timeline, read_timeline, usual_step

#: Fewer steps than this may be steady by chance.
_LEAST_STEPS = 10
_TO_KEEP = "If it drives the system, name it in --data.inputs"


class Named(NamedTuple):
    """The columns that the data module's options of the same names list."""

    target: list[str]
    time: list[str]
    group: list[str]
    inputs: list[str]
    categorical: list[str]
    ignore: list[str]


def learn_schema(table: Table, named: Named) -> Schema:
    """The schema, still without the targets' scale."""
    named = Named(*([table.names[key(name)] for name in names] for names in named))
    for name in set(named.target) & set(named.inputs):
        raise ValueError(
            f"{name!r} is in both data.inputs and data.target; a simulation does not see its target"
        )
    targets = np.stack([read_targets(table, name, None) for name in named.target], 1)
    groups = rows_of_each(table, next(iter(named.group), None))
    taken = {*named.target, *named.group, *named.ignore, *named.categorical} - set(named.time)
    free = [name for name in table.names.values() if name not in taken]
    parts, *spare_clocks = _clocks(table, free, named, groups) or [_first_column(table, free, named, groups)]
    time = _time_column(table, parts)
    timeline = read_timeline(table, time, parts, groups)
    if time is not None:
        if not (timeline.steps > 0).any():
            raise ValueError(f"{table.path}: the time in the column {time.name!r} never moves on")
        time = replace(time, fill=usual_step(timeline))
    unused = {*named.target, *named.group, *named.ignore, *parts, INDEX}
    names = list(dict.fromkeys(named.inputs)) or [name for name in table.names.values() if name not in unused]
    found = (_input_column(table, name, named) for name in names)
    columns = [column for column in found if column is not None]
    if not named.inputs:
        columns = _without_counters(table, columns, spare_clocks, timeline, groups)
    if not columns:
        hint = f". If {named.group[0]!r} names sensors, {PIVOT}" if named.group else ""
        raise ValueError(
            f"{table.path} has no column of inputs, and a series is simulated from its inputs alone{hint}"
        )
    is_uneven = any((dt != 1).any() for dt in time_steps(timeline, time))
    is_plain = list(parts.values()) in (["number"], ["date"])
    schema = Schema(
        columns,
        targets=named.target,
        time=time,
        has_previous_inputs=is_uneven,
        time_parts={} if is_plain else parts,
    )
    return with_target_offsets(schema, targets)


def _clocks(table: Table, free: list[str], named: Named, groups: Groups) -> list[Parts]:
    """A plain number that is named as an input is no time. A date, or a part of one, may be both."""
    clocks = find_clocks(table, free, groups, next(iter(named.time), None))
    inputs = set(named.inputs) - set(named.time)
    return [parts for parts in clocks if not any(parts.get(name) == "number" for name in inputs)]


def _first_column(table: Table, free: list[str], named: Named, groups: Groups) -> Parts:
    """Where no name or date shows the time, it is the first column, if that rises in every row."""
    name = next(iter(table.names.values()))
    others = named.inputs or [other for other in free if other != name] or named.categorical
    if name not in free or name in named.inputs or not others or not holds_numbers(table, name):
        return {}
    steps = Motion.of(parsed_numbers(table, name), groups).steps
    if len(steps) < max(_LEAST_STEPS, len(table) - len(groups)) or (steps <= 0).any():
        return {}
    is_index = name == INDEX or is_named_like_an_id(name)
    if (is_index and (steps == 1).all()) or (named.inputs and not is_index):
        return {}
    warn(f"{table.path}: the column {name!r} rises in every row, and is taken for the time. {_TO_KEEP}")
    return {name: "number"}


def _time_column(table: Table, parts: Parts) -> Column | None:
    if not parts:
        return None
    name = next(iter(parts))
    if parts[name] == "number":
        return Column(name)
    return Column(name, origin=0.0, date_order=read_clock(table, parts).order)


def _input_column(table: Table, name: str, named: Named) -> Column | None:
    is_named = name in named.inputs
    if not (is_named or name in named.categorical) and identifies_rows(table, name):
        warn(
            f"{table.path}: the column {name!r} is left out, since it seems to identify the rows. {_TO_KEEP}"
        )
        return None
    column = learn_column(table, name, np.arange(len(table)), name in named.categorical, is_named)
    if column is None or column.categories is not None or column.origin is not None:
        return column
    if column.span is not None and column.span[0] == column.span[1] and not is_named:
        warn(f"{table.path}: the column {name!r} is left out, since it has only one value")
        return None
    return replace(column, flag_missing=False)


def _without_counters(
    table: Table, columns: list[Column], clocks: list[Parts], timeline: Timeline, groups: Groups
) -> list[Column]:
    """Leave out what only tells the time again, since all its later values lie outside those of training."""
    steady = [parts for parts in clocks if Motion.of(read_clock(table, parts).seconds, groups).keeps_on]
    reasons = {name: "tells the time too" for parts in steady for name in parts}
    for column in columns:
        is_open = column.categories is None and column.origin is None and column.name not in reasons
        if is_open and (reason := _counting(table, column.name, timeline)):
            reasons[column.name] = reason
    kept = [column for column in columns if column.name not in reasons]
    for name in (column.name for column in columns if column.name in reasons):
        start = f"{table.path}: the column {name!r} {reasons[name]}"
        if kept:
            warn(f"{start}, and is left out. {_TO_KEEP}; if it is the time, pass --data.time {name!r}")
        else:
            warn(f"{start}, but is used, since there is no other input")
    return kept or columns


def _counting(table: Table, name: str, timeline: Timeline) -> str | None:
    """Says so, if the column moves by the same amount in each row, or in each unit of time."""
    values = parsed_numbers(table, name)
    for rows in (slice(1000), slice(None)):  # The first rows clear nearly every input.
        moves = np.diff(values[timeline.rows[rows]], prepend=np.nan)
        is_known = np.isfinite(moves) & (timeline.steps[rows] > 0)
        moves, steps = moves[is_known], timeline.steps[rows][is_known]
        motion = Motion.of(np.append(0, moves.cumsum()), {"": np.arange(len(moves) + 1)})
        if len(moves) < _LEAST_STEPS or motion.is_coarse or not motion.keeps_on:
            return None
    if min(dates.count_uneven(moves), dates.count_uneven(moves / steps)) <= len(moves) / 10:
        return f"counts {'up' if np.median(moves) > 0 else 'down'} in steady steps"
    if (moves > 0).all():
        warn(
            f"{table.path}: the column {name!r} rises in every row, and is used as an input. If it is the "
            f"time or a running total, pass --data.time {name!r} or --data.ignore {name!r}"
        )
    return None
