"""Read a CSV file as people save it.

These give the same result as a clean file: commas, semicolons, tabs or ``|``; titles above the header; empty
rows and stray spaces; decimal commas, thousands separators, a currency sign, ``12%``, and ``(5)`` or ``5-``
for −5; rows of units or totals; and names in another letter case, or with a final period or ``.0``. A
repeated name becomes ``Quality (1)``, ``Quality (2)`` and so on. The header must be in the first 100 rows.
"""

import re
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

from torch_nemo.training.readers.tables.alignment import aligned
from torch_nemo.training.readers.tables.cells import key, tidy
from torch_nemo.training.readers.tables.decoding import find_encoding
from torch_nemo.training.readers.tables.header import (
    column_places,
    find_first_row,
    find_named,
    looks_like_data,
)
from torch_nemo.training.readers.tables.margins import without_units_and_totals
from torch_nemo.training.readers.tables.rows import Row, Text
from torch_nemo.training.readers.tables.table import Dialect, Table

MAX_BYTES = 2**30


def read_table(path: Path, wanted: Collection[str], dialect: Dialect, keeps_index: bool = False) -> Table:
    """The table that has the ``wanted`` columns. A nameless first column is dropped, or called ``INDEX``."""
    content = _content(path, dialect)
    with _naming(path):
        if dialect.header is False:
            text, first = find_first_row(content)
            header = _numbered_like(first)
        else:
            text, header = find_named(content, wanted)
            if dialect.header is None and looks_like_data(text, header):
                raise ValueError(
                    "there seems to be no header, since the first row is like the others. Pass --data.header "
                    "false to have the columns named 1, 2, 3 and so on, or --data.header true if it is one"
                )
            header = aligned(path, text, header, wanted, keeps_index)
        table = _table(path, text, header, wanted, dialect)
    if not len(table):
        raise ValueError(f"{path}: there are no rows under the header on line {header.line}")
    return without_units_and_totals(table)


def read_positional(path: Path, dialect: Dialect, is_data: Callable[[list[str]], bool]) -> Table:
    """A table whose columns are known by their places. ``is_data`` tells a first row from a header."""
    content = _content(path, dialect)
    with _naming(path):
        text, first = find_first_row(content)
        dialect = replace(dialect, header=not is_data(first.cells))
        return _table(path, text, first if dialect.header else _numbered_like(first), (), dialect)


def _content(path: Path, dialect: Dialect) -> bytes:
    """The file in UTF-8, with no NULs, and with a line feed at the end of each line."""
    if not path.is_file():
        raise FileNotFoundError(f"there is no CSV file at {path}")
    if (size := path.stat().st_size) > MAX_BYTES:
        raise ValueError(f"{path} has {size:,} bytes; the limit for a table is {MAX_BYTES:,}")
    content = path.read_bytes()
    with _naming(path):
        encoding = find_encoding(content, dialect.encoding)
    content = (content if encoding == "utf-8" else content.decode(encoding).encode()).replace(b"\0", b"")
    if b"\r" in content:
        content = re.sub(rb"\r(?!\n)", b"\n", content)
    return content if content.endswith(b"\n") else content + b"\n"


def _numbered_like(first: Row) -> Row:
    """The header of a table that has none."""
    return Row(first.line - 1, [str(number + 1) for number in range(len(first.cells))], is_written=False)


def _table(path: Path, text: Text, header: Row, wanted: Collection[str], dialect: Dialect) -> Table:
    places = column_places(header, wanted)
    if not places:
        raise ValueError(f"line {header.line} names no column")
    columns, lines = text.body(header, list(places.values()))
    names = {key(header.cells[place]): tidy(header.cells[place]) for place in places.values()}
    return Table(path, dialect, text.separator, names, dict(zip(names, columns, strict=True)), lines)


@contextmanager
def _naming(path: Path) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from error
