"""A CSV file's cells, in named columns, with the line of each row."""

import itertools
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Literal

import numpy as np

from torch_nemo.training.readers.tables.cells import key

Decimal = Literal["auto", "point", "comma"]
DateOrder = Literal["auto", "day_first", "month_first"]


@dataclass(frozen=True)
class Dialect:
    """What a file may leave in doubt. The fields are the data module's options of the same names."""

    encoding: str | None = None
    decimal: Decimal = "auto"
    header: bool | None = None
    date_order: DateOrder = "auto"


@dataclass(frozen=True)
class Table:
    """The text of a table. A column can be asked for by any spelling of its name."""

    path: Path
    dialect: Dialect
    separator: str
    #: The columns' names as written, by their keys.
    names: dict[str, str]
    #: Each column's cells, joined by NULs into a few long texts, by its key.
    chunks: dict[str, list[str]]
    lines: np.ndarray
    #: The columns that have been read as numbers or words, so that none is read twice.
    parsed: dict[tuple[str, str], Any] = field(default_factory=dict, init=False)

    def __len__(self) -> int:
        return len(self.lines)

    def __contains__(self, name: str) -> bool:
        return key(name) in self.names

    def cells(self, name: str) -> Iterator[str]:
        """The text of a column, row by row."""
        return itertools.chain.from_iterable(chunk.split("\0") for chunk in self.chunks[key(name)])

    def cell(self, name: str, row: int) -> str:
        return next(itertools.islice(self.cells(name), row, None))

    def place(self, name: str, row: int) -> str:
        """Where a cell is, for a message."""
        return f"{self.path}, line {self.lines[row]}, column {self.names[key(name)]!r}"

    def without_first_row(self) -> "Table":
        chunks = {name: first.split("\0", 1)[1:] + rest for name, (first, *rest) in self.chunks.items()}
        return replace(self, chunks=chunks, lines=self.lines[1:])

    def without_last_row(self) -> "Table":
        chunks = {name: rest + last.rsplit("\0", 1)[:-1] for name, (*rest, last) in self.chunks.items()}
        return replace(self, chunks=chunks, lines=self.lines[:-1])


def warn(message: str) -> None:
    """Warn of something in a user's file. No line of code is to blame, so none is named."""
    warnings.warn(message, stacklevel=1)
