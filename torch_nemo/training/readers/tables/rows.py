"""Find a CSV file's first rows, and gather the rows under its header into columns."""

import io
import itertools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from torch_nemo.training.readers.tables.column_text import WIDEST, ColumnText
from torch_nemo.training.readers.tables.tokenizer import Block, blocks

MAX_ROWS = 10_000_000


class Row(NamedTuple):
    line: int
    cells: list[str]
    #: It is False for the header that is made up for a file with none.
    is_written: bool = True
    #: For a header, how many of its last cells the rows under it may lack.
    optional: int = 0
    #: For a header, the last of the lines under it that hold no data.
    last_line: int = 0


@dataclass(frozen=True)
class Text:
    """A file's content in UTF-8, and one way to split it."""

    content: bytes
    separator: str

    def first_rows(self, count: int) -> list[Row]:
        """Up to ``count`` rows that are not empty. Quotes that do not pair up are tolerated here."""
        rows = (
            Row(int(line), [block.cell(index) for index in range(first, first + width)])
            for block in blocks(self.content, self.separator, has_quotes=True, size=4096)
            for first, width, line in zip(block.firsts, block.widths, block.lines, strict=True)
        )
        return list(itertools.islice((row for row in rows if any(map(str.strip, row.cells))), count))

    def body(
        self, header: Row, places: list[int], has_quotes: bool = True
    ) -> tuple[list[ColumnText], np.ndarray]:
        """The columns at ``places`` of the rows that start below the header's line, and their lines."""
        least_cells = max(len(places) - header.optional, 1)
        room = min(self.content.count(b"\n"), len(self.content) // least_cells, MAX_ROWS)
        starts, lengths = np.empty((2, len(places), room), np.uint32)
        lines, count = np.empty(room, int), 0
        text = io.BytesIO(bytes(len(self.content) + WIDEST))
        for block in blocks(self.content, self.separator, has_quotes):
            broken = block.lines[np.searchsorted(block.firsts, block.broken, "right") - 1]
            if len(broken := broken[broken > header.line]):
                if self.separator in "\t|":  # Cells seldom hold these, so many programs write no quoting.
                    return self.body(header, places, has_quotes=False)
                raise ValueError(f"line {broken.min()} has a stray or unclosed quote")
            rows = _data_rows(block, header, places)
            new = slice(count, count := count + len(rows))
            if count > MAX_ROWS:
                raise ValueError(f"the table has over {MAX_ROWS:,} rows, which is the limit")
            cells = np.add.outer(places, block.firsts[rows])
            np.add(block.starts.take(cells, mode="clip"), text.tell(), out=starts[:, new], casting="unsafe")
            lengths[:, new] = block.lengths.take(cells, mode="clip")
            if header.optional:
                lengths[:, new] *= np.less.outer(places, block.widths[rows])
            lines[new] = block.lines[rows]
            text.write(block.text)
        columns = zip(starts[:, :count], lengths[:, :count], strict=True)
        return [ColumnText(text.getvalue(), *column) for column in columns], lines[:count]


def _data_rows(block: Block, header: Row, places: list[int]) -> np.ndarray:
    """The rows that are not empty. Each must have all named columns, and nothing in any later or between."""
    is_data = np.zeros(len(block.lines), bool)
    is_wrong = block.widths <= min(places[-1], len(header.cells) - header.optional - 1)
    unnamed = set(range(places[0], block.widths.max())).difference(places)
    for place in range(block.widths.max()):
        is_unnamed = place in unnamed
        if is_unnamed or not is_data.all():
            is_filled = (place < block.widths) & _are_filled(block, block.firsts + place)
            is_data |= is_filled
            is_wrong |= is_filled & is_unnamed
    is_data &= block.lines > max(header.line, header.last_line)
    for row in np.flatnonzero(is_data & is_wrong):
        model = f"the header on line {header.line}" if header.is_written else "the first row"
        raise ValueError(
            f"line {block.lines[row]} does not fit {model}: it has {block.widths[row]} cells for "
            f"{len(places)} named columns. Name every column, quote a cell that holds the separator, and "
            "remove notes from the table"
        )
    return np.flatnonzero(is_data)


def _are_filled(block: Block, cells: np.ndarray) -> np.ndarray:
    """Which cells hold more than white space. Its first two bytes show that for nearly every cell."""
    text, starts = np.frombuffer(block.text, np.uint8), block.starts.take(cells, mode="clip")
    first, second = text.take(starts), text.take(starts + 1, mode="clip")
    is_filled = block.lengths.take(cells, mode="clip") > 0
    for row in np.flatnonzero(is_filled & ((first <= 32) | (second == 0x80) | (second == 0xA0))):
        is_filled[row] = not block.cell(min(cells[row], len(block.starts) - 1)).isspace()
    return is_filled
