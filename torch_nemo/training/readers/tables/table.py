"""A CSV file's cells, in named columns, with the line of each row."""

import warnings
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Literal

import numpy as np

from torch_nemo.training.readers.tables.cells import key
from torch_nemo.training.readers.tables.column_text import ColumnText

Decimal = Literal["auto", "point", "comma"]
DateOrder = Literal["auto", "day_first", "month_first", "year_first"]


@dataclass(frozen=True)
class Dialect:
    """What a file may leave in doubt. The fields are the data module's options of the same names.

    Args:
        encoding: The table's encoding, if it is not UTF-8, UTF-16 or cp1252.
        decimal: The table's decimal mark, if its numbers leave that in doubt.
        header: Whether the table has a header. If not, its columns are named 1, 2, 3 and so on.
        date_order: What a date such as 01/02/2024 starts with, if the table leaves that in doubt.
        missing: Numbers or words that stand for a missing value, such as -9999, with commas between them.
    """

    encoding: str | None = None
    decimal: Decimal = "auto"
    header: bool | None = None
    date_order: DateOrder = "auto"
    missing: str | float | None = None


@dataclass(frozen=True)
class Table:
    """The text of a table. A column can be asked for by any spelling of its name."""

    path: Path
    dialect: Dialect
    separator: str
    #: The columns' names as written, by their keys.
    names: dict[str, str]
    #: Each column's cells, by its key.
    columns: dict[str, ColumnText]
    lines: np.ndarray
    #: The columns that have been read as numbers or words, so that none is read twice.
    parsed: dict[tuple[str, str], Any] = field(default_factory=dict, init=False)

    def __len__(self) -> int:
        return len(self.lines)

    def __contains__(self, name: str) -> bool:
        return key(name) in self.names

    def cells(self, name: str) -> ColumnText:
        return self.columns[key(name)]

    def cell(self, name: str, row: int) -> str:
        return self.cells(name).cell(row)

    def place(self, name: str, row: int) -> str:
        """Where a cell is, for a message."""
        return f"{self.path}, line {self.lines[row]}, column {self.names[key(name)]!r}"

    def rows(self, chosen: slice | np.ndarray) -> "Table":
        columns = {name: cells.rows(chosen) for name, cells in self.columns.items()}
        return replace(self, columns=columns, lines=self.lines[chosen])


def warn(message: str) -> None:
    """Warn of something in a user's file. No line of code is to blame, so none is named."""
    warnings.warn(message, stacklevel=1)
