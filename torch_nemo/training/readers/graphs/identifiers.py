"""The IDs by which one file's rows refer to another's."""

from collections import Counter
from functools import cached_property

import numpy as np

from torch_nemo.training.readers.tables.cells import key, tidy
from torch_nemo.training.readers.tables.table import Table


class Identifiers:
    """The row that each ID in a column names. An ID may be any text.

    With a ``group`` column, an ID need only be unique among the rows of its group.
    """

    def __init__(self, table: Table, column: str, group: str | None = None) -> None:
        self._table, self._group = table, group
        names = _names(table, column, group)
        self._rows = dict(zip(reversed(names), range(len(names) - 1, -1, -1), strict=True))
        if len(self._rows) < len(names):
            row = next(row for row, name in enumerate(names) if self._rows[name] != row)
            raise ValueError(
                f"{table.place(column, row)}: the ID {table.cell(column, row).strip()!r} is repeated; line "
                f"{table.lines[self._rows[names[row]]]} has it too"
            )

    def rows_named_in(self, table: Table, column: str, hint: str = "") -> np.ndarray:
        """The row that each cell of another table's column names. If none is known, add the ``hint``."""
        names = _names(table, column, self._group)
        rows = np.fromiter((self._rows.get(name, -1) for name in names), np.int64, len(names))
        for row in np.flatnonzero(rows < 0):
            rows[row] = self._respelled_rows.get(key(names[row]), -1)
        if len(unknown := np.flatnonzero(rows < 0)):
            advice = hint if len(unknown) == len(rows) else ""
            raise ValueError(
                f"{table.place(column, unknown[0])}: the ID {table.cell(column, unknown[0]).strip()!r} is "
                f"not in {self._table.path} (rows like it: {len(unknown):,}){advice}"
            )
        return rows

    @cached_property
    def _respelled_rows(self) -> dict[str, int]:
        """The rows by what spellings such as ``7`` and ``7.0`` share, where that names only one row."""
        keys = {name: key(name) for name in self._rows}
        counts = Counter(keys.values())
        return {shared: self._rows[name] for name, shared in keys.items() if counts[shared] == 1}


def read_ids(table: Table, column: str) -> list[str]:
    """A column's cells, tidied. None may be empty."""
    texts, codes = table.cells(column).distinct()
    tidied = list(map(tidy, texts))
    names = list(map(tidied.__getitem__, codes.tolist()))
    if "" in tidied:
        raise ValueError(f"{table.place(column, names.index(''))}: the ID is missing")
    return names


def _names(table: Table, column: str, group: str | None) -> list[str]:
    names = read_ids(table, column)
    return names if group is None else list(map("\0".join, zip(read_ids(table, group), names, strict=True)))
