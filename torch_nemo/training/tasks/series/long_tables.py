"""Recognise a table that has a row for each sensor and moment, or several recordings with no group."""

from collections.abc import Collection
from contextlib import suppress
from pathlib import Path
from warnings import catch_warnings, simplefilter

import numpy as np

from torch_nemo.training.readers.tables.columns import holds_numbers
from torch_nemo.training.readers.tables.reading import read_table
from torch_nemo.training.readers.tables.table import Dialect, Table
from torch_nemo.training.tasks.series.clocks import Groups, Motion, find_clocks, read_clock

PIVOT = (
    "make a column of each, as pandas' pivot_table does, and save that or pass it to "
    "torch_nemo.series.fit(u, y)"
)
#: A sensor or a recording has at least this many rows, on average.
_LEAST_ROWS = 10


def advice(name: str) -> str:
    return (
        f"The file has a row for each {name!r} and moment. If those are recordings, pass --data.group "
        f"{name!r}. If they are sensors, {PIVOT}"
    )


def find_key(table: Table, seconds: np.ndarray, groups: Groups, times: Collection[str]) -> str | None:
    """A column within each of whose values the time moves steadily on, if there is one."""
    whole = Motion.of(seconds, groups)
    if len(groups) > 1 or not (whole.still or whole.against):
        return None
    for name in (name for name in table.names.values() if name not in times):
        texts, codes = table.cells(name).distinct()
        # Among equal times, numbers may just count the rows of each.
        is_name = whole.against or not holds_numbers(table, name) or 2 * len(texts) < _LEAST_ROWS
        if 1 < len(texts) <= len(table) / _LEAST_ROWS and is_name:
            rows = np.split(codes.argsort(kind="stable"), np.bincount(codes).cumsum()[:-1])
            within = Motion.of(seconds, dict(zip(texts, rows, strict=True)))
            if 100 * (within.still + within.against) < whole.still + whole.against:
                return name
    return None


def key_of_file(path: Path, dialect: Dialect) -> str | None:
    """``find_key`` for a file that lacks the columns that were asked for."""
    with suppress(ValueError), catch_warnings():
        simplefilter("ignore")
        table = read_table(path, (), dialect)
        groups = {"": np.arange(len(table))}
        for parts in find_clocks(table, list(table.names.values()), groups, None)[:1]:
            return find_key(table, read_clock(table, parts).seconds, groups, parts)
    return None
