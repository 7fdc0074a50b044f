"""Read a CSV file into named columns of text, each row of which knows its line."""

import csv
import io
import itertools
from array import array
from collections.abc import Collection, Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Literal, NamedTuple

from torch_nemo.training.tables.cells import key, tidy
from torch_nemo.training.tables.decoding import find_encoding

MAX_BYTES = 2**30
MAX_ROWS = 10_000_000
MAX_COLUMNS = 10_000
HEADER_WITHIN = 100  # rows
SEPARATORS = ",;\t|"

_CHUNK_CELLS = 50_000


@dataclass(frozen=True)
class Dialect:
    """What a file may leave in doubt. The fields are the data module's options of the same names."""

    encoding: str | None = None
    decimal: Literal["auto", "point", "comma"] = "auto"


class Row(NamedTuple):
    line: int
    cells: list[str]


@dataclass(frozen=True)
class Table:
    """A file's cells. A column is kept as a few long texts, which take far less memory than many short."""

    path: Path
    dialect: Dialect
    separator: str
    #: The columns' names as written, by their keys.
    names: dict[str, str]
    #: Each column's cells, joined by NULs, by its key.
    chunks: dict[str, list[str]]
    lines: "array[int]"

    def __len__(self) -> int:
        return len(self.lines)

    def cells(self, name: str) -> Iterator[str]:
        """The text of a column, row by row."""
        return itertools.chain.from_iterable(chunk.split("\0") for chunk in self.chunks[key(name)])

    def place(self, name: str, row: int) -> str:
        """Where a cell is, for a message."""
        return f"{self.path}, line {self.lines[row]}, column {self.names[key(name)]!r}"


def read_table(path: Path, wanted: Collection[str], dialect: Dialect) -> Table:
    """The table under the header that has the ``wanted`` columns. A first column needs no name."""
    if not path.is_file():
        raise FileNotFoundError(f"there is no CSV file at {path}")
    if (size := path.stat().st_size) > MAX_BYTES:
        raise ValueError(f"{path} has {size:,} bytes; the limit for a table is {MAX_BYTES:,}")
    content = path.read_bytes()
    try:
        encoding = find_encoding(content, dialect.encoding)
        separator, header = _find_header(content, encoding, wanted)
        places = _places(header, wanted)
        rows = (row for row in _rows(content, encoding, separator) if row.line > header.line)
        chunks, lines = _columns(rows, header, places)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from error
    names = {name: tidy(header.cells[place]) for name, place in places.items()}
    return Table(path, dialect, separator, names, chunks, lines)


def _rows(content: bytes, encoding: str, separator: str, strict: bool = True) -> Iterator[Row]:
    """The rows that are not empty."""
    text = (line.replace("\0", "") for line in io.TextIOWrapper(io.BytesIO(content), encoding, newline=""))
    reader = csv.reader(text, delimiter=separator, skipinitialspace=True, strict=strict)
    line = 1
    try:
        for cells in reader:
            if any(map(str.strip, cells)):
                yield Row(line, cells)
            line = reader.line_num + 1
    except csv.Error as error:
        raise ValueError(
            f"line {line} has a stray or unclosed quote, or too long a cell ({error})"
        ) from error


def _find_header(content: bytes, encoding: str, wanted: Collection[str]) -> tuple[str, Row]:
    """The separator and the first row that give the most wanted names, and then the most cells."""
    keys, candidates = set(map(key, wanted)), []
    for separator in SEPARATORS:
        with suppress(ValueError):  # Another separator may fit. If not, reading the rows says why.
            for row in itertools.islice(_rows(content, encoding, separator, strict=False), HEADER_WITHIN):
                found = len(keys.intersection(map(key, row.cells[: MAX_COLUMNS + 1])))
                candidates.append(((found, len(row.cells)), separator, row))
    if not candidates:
        raise ValueError("the file is empty, or is not a table")
    _, separator, header = max(candidates, key=lambda candidate: candidate[0])
    return separator, header


def _places(header: Row, wanted: Collection[str]) -> dict[str, int]:
    """The position of each named column, by its key."""
    if len(header.cells) > MAX_COLUMNS:
        raise ValueError(
            f"line {header.line} has {len(header.cells):,} columns; the limit is {MAX_COLUMNS:,}"
        )
    keys = [key(name) for name in header.cells]
    places = {name: place for place, name in enumerate(keys) if name}
    if absent := [name for name in wanted if key(name) not in places]:
        raise ValueError(
            f"there is no column {', '.join(map(repr, absent))}. The header seems to be line {header.line}, "
            f"with {', '.join(map(tidy, header.cells))}"
        )
    for place, name in enumerate(keys):
        if name and places[name] != place:
            raise ValueError(
                f"line {header.line} names columns {place + 1} and {places[name] + 1} alike, "
                f"{header.cells[place]!r}; rename one"
            )
    return places


def _columns(
    rows: Iterator[Row], header: Row, places: dict[str, int]
) -> tuple[dict[str, list[str]], "array[int]"]:
    chunks: dict[str, list[str]] = {name: [] for name in places}
    lines, width, least = array("q"), len(header.cells), max(places.values()) + 1
    unnamed = set(range(min(places.values()), least)) - set(places.values())
    while chunk := list(itertools.islice(rows, _CHUNK_CELLS // width)):
        for line, cells in chunk:
            if (
                len(cells) < least
                or any(map(str.strip, cells[least:]))
                or (unnamed and any(cells[place].strip() for place in unnamed))
            ):
                raise ValueError(
                    f"line {line} does not fit the header on line {header.line}: it has {len(cells)} cells "
                    f"for {len(places)} named columns. Name every column, quote a cell that holds the "
                    "separator, and remove notes from the table"
                )
            lines.append(line)
        if len(lines) > MAX_ROWS:
            raise ValueError(f"the table has over {MAX_ROWS:,} rows, which is the limit")
        for name, place in places.items():
            chunks[name].append("\0".join([row.cells[place] for row in chunk]))
    if not lines:
        raise ValueError(f"there are no rows under the header on line {header.line}")
    return chunks, lines
