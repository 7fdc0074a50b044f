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

from torch_nemo.training.readers.tables.column_text import ColumnText
from torch_nemo.training.readers.tables.regular import split_regular

MAX_ROWS = 10_000_000

#: The rows are handled a few at a time, so that their many short texts stay in the cache.
_CHUNK_CELLS = 5_000


class Row(NamedTuple):
    line: int
    cells: list[str]
    #: It is False for the header that is made up for a file with none.
    is_written: bool = True


class Body(NamedTuple):
    """The rows under a header."""

    columns: list[ColumnText]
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
        above = list(itertools.islice(io.BytesIO(self.content), header.line))
        if not any(b"\r" in line[:-2] or line.count(b'"') % 2 for line in above):
            columns = split_regular(self.content, sum(map(len, above)), self.separator, places)
            if columns is not None and len(columns[0]) <= MAX_ROWS:
                return Body(columns, np.arange(len(columns[0])) + header.line + 1)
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
            kept = [i for i, row in enumerate(rows) if lines[i] > header.line and any(map(str.strip, row))]
            rows, lines = [rows[i] for i in kept], lines[kept]
            if not _all_fit(rows, places):
                line, cells = next(
                    pair for pair in zip(lines, rows, strict=True) if not _all_fit([pair[1]], places)
                )
                model = f"the header on line {header.line}" if header.is_written else "the first row"
                raise ValueError(
                    f"line {line} does not fit {model}: it has {len(cells)} cells for {len(places)} named "
                    "columns. Name every column, quote a cell that holds the separator, and remove notes "
                    "from the table"
                )
            columns = list(zip(*rows, strict=False))
            if (count := count + len(rows)) > MAX_ROWS:
                raise ValueError(f"the table has over {MAX_ROWS:,} rows, which is the limit")
            if rows:
                all_lines.append(lines)
                for chunk, place in zip(chunks, places, strict=True):
                    chunk.append("\0".join(columns[place]))
        texts = [ColumnText.of_joined(each) for each in chunks]
        return Body(texts, np.concatenate(all_lines) if all_lines else np.zeros(0, int))


def _line_count(cells: list[str]) -> int:
    """A quoted cell may hold line breaks."""
    return 1 + sum(len(re.findall(r"\r\n|\r|\n", cell)) for cell in cells)


def _all_fit(rows: list[list[str]], places: Sequence[int]) -> bool:
    """Whether each row has all the named columns, and nothing in the others but the first."""
    widths = set(map(len, rows))
    unnamed = set(range(places[0], max(widths, default=0))).difference(places)
    has_strays = any(place < len(row) and row[place].strip() for place in unnamed for row in rows)
    return not has_strays and all(width > places[-1] for width in widths)
