"""Split a CSV file's text into cells, with the tokenizer of pandas.

pandas pads short rows, and does not say on which line a row is. So it is asked for one long column: the
separator ends its records, and each line break is made a cell. Rows of any length then come out as written.
"""

import csv
import io
import itertools
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

#: The ways to hold cells, from the quickest to the one that has room for any.
CELL_TYPES = ("S8", "S16", "S32", "S256", "O")
_NEWLINE, _QUOTE = b'\n"'


class TooNarrow(Exception):
    """A cell needs a later one of the ``CELL_TYPES``."""


class Block(NamedTuple):
    """Some whole rows."""

    #: In UTF-8. Each row is followed by an empty cell.
    cells: np.ndarray
    #: Each row's first cell, and its number of cells.
    starts: np.ndarray
    widths: np.ndarray
    #: Each row's first line, and then the line after the block.
    lines: np.ndarray


class _Replacing(io.IOBase):
    """A file that replaces a byte as it is read, so that no copy of the whole is made."""

    def __init__(self, file: io.BytesIO, old: bytes, new: bytes) -> None:
        self._file, self._old, self._new = file, old, new

    def read(self, size: int) -> bytes:  # type: ignore[override]
        return self._file.read(size // len(self._new)).replace(self._old, self._new)


@dataclass(frozen=True)
class Text:
    """Lines of UTF-8 that each end in a line feed and have no NUL, and one way to split them."""

    content: bytes
    separator: str
    #: The lines above it are skipped.
    first_line: int = 1
    has_quotes: bool = True
    #: It is False once it is known that no cell holds a line break, which saves searching them.
    may_have_breaks: bool = True

    def checked(self) -> "Text":
        """The same text, once it is certain that its quotes enclose cells, or that they mean nothing."""
        if self._has_plain_quotes():
            return replace(self, may_have_breaks=False)
        separator, content = re.escape(self.separator.encode()), self._file().read()
        if self.separator != " ":
            content = re.sub(rb'" +(?=[%s\n])' % separator, b'"', content)
        for cell in re.finditer(
            rb'(?<![^%s\n]) *"[^"]*(?:""[^"]*)*("[%s\n])?' % (separator, separator), content
        ):
            if cell[1]:
                continue
            if self.separator in "\t|":  # Cells seldom hold these, so many programs write no quoting.
                return replace(self, has_quotes=False, may_have_breaks=False)
            line = self.first_line + content.count(b"\n", 0, cell.start())
            raise ValueError(f"line {line} has a stray or unclosed quote")
        return replace(self, content=b"\n" * (self.first_line - 1) + content)

    def _has_plain_quotes(self) -> bool:
        """Whether every other quote ends a cell or doubles the next, on the line of the one before it."""
        if b'"' not in self.content:
            return True
        lines = self._file()
        while part := lines.read(1 << 16) + lines.readline():
            text = np.frombuffer(part, np.uint8)
            quotes = np.flatnonzero(text == _QUOTE)
            if (np.searchsorted(quotes, np.flatnonzero(text == _NEWLINE)) & 1).any():
                return False
            if text.take(quotes[1::2] + 1).tobytes().translate(None, f'"\n{self.separator}'.encode()):
                return False
        return True

    def blocks(self, cell_type: str, size: int) -> Iterator[Block]:
        """The rows, about ``size`` cells at a time."""
        rest, line = np.empty(0, cell_type), self.first_line
        for cells in self._cells(cell_type, size):
            cells = np.concatenate([rest, cells])
            firsts = (cells.astype("S2") if cell_type == "O" else cells)[:, None].view("<u2")[:, 0]
            ends = np.flatnonzero(firsts == _NEWLINE)
            bounds = np.concatenate([[0], ends + 1])
            cells[ends] = b""
            cells, rest = np.split(cells, bounds[-1:])
            lines = line + np.arange(len(bounds))
            if self.may_have_breaks:
                lines += np.searchsorted(self._restore_breaks(cells), bounds)
            line = lines[-1]
            if len(ends):
                yield Block(cells, bounds[:-1], ends - bounds[:-1], lines)

    def _file(self) -> io.BytesIO:
        file = io.BytesIO(self.content)
        file.seek(sum(map(len, itertools.islice(file, self.first_line - 1))))
        return file

    @property
    def _break_as_cell(self) -> bytes:
        return f"{self.separator}\n{self.separator}".encode()

    def _restore_breaks(self, cells: np.ndarray) -> list[int]:
        """Mend the quoted cells that hold line breaks, and return the cell of each break."""
        broken = [index for index, cell in enumerate(cells.tolist()) if _NEWLINE in cell]
        for index in broken:
            cells[index] = cells[index].replace(self._break_as_cell, b"\n")
        return [index for index in broken for _ in range(cells[index].count(b"\n"))]

    def _cells(self, cell_type: str, size: int) -> Iterator[np.ndarray]:
        file = self._file()
        if self.separator == " ":
            file = io.BytesIO(re.sub(rb"(?<![^ \n]) +", b"", file.read()))
        with pd.read_csv(
            _Replacing(file, b"\n", self._break_as_cell),
            sep="\0",
            lineterminator=self.separator,
            names=["cell"],
            dtype=cell_type,
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=self.separator != " ",
            quoting=csv.QUOTE_MINIMAL if self.has_quotes else csv.QUOTE_NONE,
            chunksize=size,
            low_memory=False,
        ) as chunks:
            for chunk in chunks:
                if cell_type == "O":
                    yield np.array([cell.encode() for cell in chunk["cell"].tolist()], object)
                    continue
                cells = np.ascontiguousarray(chunk["cell"].to_numpy(), cell_type)
                if cells.view(np.uint8)[cells.itemsize - 1 :: cells.itemsize].any():
                    raise TooNarrow
                yield cells
