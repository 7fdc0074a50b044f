"""Split a CSV file's text into rows, and gather the rows under its header into columns."""

import csv
import io
import itertools
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

MAX_ROWS = 10_000_000

#: The rows are handled a few at a time, so that their many short texts stay in the cache.
_CHUNK_CELLS = 5_000


class Row(NamedTuple):
    line: int
    cells: list[str]
    #: It is False for the header that is made up for a file with none.
    is_written: bool = True


class Body(NamedTuple):
    """The rows under a header. A column is a few long texts, which take far less memory than many short."""

    #: Each column's cells, joined by NULs.
    chunks: list[list[str]]
    #: Each row's line in the file.
    lines: np.ndarray


class _BadQuote(ValueError):
    """A row cannot be split if its quotes are taken to enclose cells."""


@dataclass(frozen=True)
class Text:
    """A file's content in UTF-8, and one way to split it."""

    content: bytes
    separator: str
    has_quotes: bool = True

    def first_rows(self, count: int) -> list[Row]:
        """Up to ``count`` rows that are not empty. Quotes that do not pair up are tolerated here."""
        reader, rows, line = self._reader(strict=False), [], 1
        with suppress(csv.Error):  # Another separator may fit. If not, reading the body says why.
            for cells in reader:
                if any(map(str.strip, cells)):
                    rows.append(Row(line, cells))
                if len(rows) == count:
                    break
                line = reader.line_num + 1
        return rows

    def body(self, header: Row, places: Sequence[int]) -> Body:
        """The columns at ``places`` of the rows that start below the header's line."""
        try:
            return self._without_spaces_after_quotes()._body(header, places)
        except _BadQuote:
            if self.separator not in "\t|":
                raise
            # Cells seldom hold these separators, so many programs write them with no quoting.
            return replace(self, has_quotes=False)._body(header, places)

    def _without_spaces_after_quotes(self) -> "Text":
        pattern = rb'" +(?=[%s\r\n]|$)' % re.escape(self.separator.encode())
        return self if self.separator == " " else replace(self, content=re.sub(pattern, b'"', self.content))

    def _reader(self, strict: bool) -> Any:
        lines = io.TextIOWrapper(io.BytesIO(self.content), "utf-8", newline="")
        if self.has_quotes:
            return csv.reader(lines, delimiter=self.separator, skipinitialspace=True, strict=strict)
        return csv.reader(lines, delimiter=self.separator, skipinitialspace=True, quoting=csv.QUOTE_NONE)

    def _chunks(self, size: int) -> Iterator[tuple[list[list[str]], np.ndarray]]:
        """``size`` rows at a time, with the line on which each starts."""
        reader = self._reader(strict=True)
        while True:
            first = reader.line_num + 1
            rows: list[list[str]] = []
            try:
                rows.extend(itertools.islice(reader, size))
            except csv.Error as error:
                line = first + sum(map(_line_count, rows))
                raise _BadQuote(
                    f"line {line} has a stray or unclosed quote, or too long a cell ({error})"
                ) from error
            if not rows:
                return
            if reader.line_num + 1 == first + len(rows):
                yield rows, np.arange(first, first + len(rows))
            else:
                yield rows, np.cumsum([first, *map(_line_count, rows[:-1])])

    def _body(self, header: Row, places: Sequence[int]) -> Body:
        chunks: list[list[str]] = [[] for _ in places]
        all_lines, count = [], 0
        for rows, lines in self._chunks(max(_CHUNK_CELLS // len(header.cells), 16)):
            columns = _columns_if_regular(rows, places) if lines[0] > header.line else None
            if columns is None:
                kept = [
                    i for i, row in enumerate(rows) if lines[i] > header.line and any(map(str.strip, row))
                ]
                rows, lines = [rows[i] for i in kept], lines[kept]
                for line, cells in zip(lines, rows, strict=True):
                    _check_fit(Row(line, cells), header, places)
                columns = list(zip(*rows, strict=False))
            if (count := count + len(rows)) > MAX_ROWS:
                raise ValueError(f"the table has over {MAX_ROWS:,} rows, which is the limit")
            if rows:
                all_lines.append(lines)
                for chunk, place in zip(chunks, places, strict=True):
                    chunk.append("\0".join(columns[place]))
        return Body(chunks, np.concatenate(all_lines) if all_lines else np.zeros(0, int))


def _line_count(cells: list[str]) -> int:
    """A quoted cell may hold line breaks."""
    return 1 + sum(len(re.findall(r"\r\n|\r|\n", cell)) for cell in cells)


def _columns_if_regular(rows: list[list[str]], places: Sequence[int]) -> list[tuple[str, ...]] | None:
    """The rows' columns, if a quick look shows that no row is empty and that all fit the header."""
    if len(set(map(len, rows))) > 1 or len(rows[0]) <= places[-1]:
        return None
    columns = list(zip(*rows, strict=True))
    unnamed = set(range(places[0], len(columns))).difference(places)
    if any(any(columns[place]) for place in unnamed):
        return None
    blank = [] if all(map(str.strip, columns[0])) else [row for row in rows if not row[0].strip()]
    return columns if all(any(map(str.strip, row)) for row in blank) else None


def _check_fit(row: Row, header: Row, places: Sequence[int]) -> None:
    unnamed = set(range(places[0], len(row.cells))).difference(places)
    if len(row.cells) <= places[-1] or any(row.cells[place].strip() for place in unnamed):
        model = f"the header on line {header.line}" if header.is_written else "the first row"
        raise ValueError(
            f"line {row.line} does not fit {model}: it has {len(row.cells)} cells for {len(places)} named "
            "columns. Name every column, quote a cell that holds the separator, and remove notes from the "
            "table"
        )
