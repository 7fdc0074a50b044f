"""Find a CSV file's first rows, and gather the rows under its header into columns."""

import io
import itertools
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from pandas.errors import ParserError

from torch_nemo.training.readers.tables.column_text import ColumnText, narrowed
from torch_nemo.training.readers.tables.tokenizer import CELL_TYPES, Block, Text, TooNarrow

MAX_ROWS = 10_000_000

#: The cells are handled about this many at a time, so that the work stays in the cache.
_BLOCK_CELLS = 65_536
#: Whether a byte can be the first of a white space in UTF-8.
_STARTS_SPACE = np.isin(np.arange(256), [*range(1, 33), 0xC2, 0xE1, 0xE2, 0xE3])


class Row(NamedTuple):
    line: int
    last_line: int
    cells: list[str]
    #: It is False for the header that is made up for a file with none.
    is_written: bool = True


class Body(NamedTuple):
    """The rows under a header."""

    columns: list[ColumnText]
    #: Each row's line in the file.
    lines: np.ndarray


def first_rows(text: Text, count: int) -> list[Row]:
    """Up to ``count`` rows that are not empty. Quotes that do not pair up are tolerated here."""
    lines, start, rows = io.BytesIO(text.content), b"", list[Row]()
    while len(rows) <= count and (more := b"".join(itertools.islice(lines, 2 * count + start.count(b"\n")))):
        start += more
        try:
            rows = _filled_rows(replace(text, content=start))
        except ParserError:  # The text ends inside a quote.
            rows = _filled_rows(replace(text, content=start + b'"\n'))
    return rows[:count]


def _filled_rows(text: Text) -> list[Row]:
    rows = [
        Row(int(line), int(after) - 1, [cell.decode() for cell in cells[start : start + width]])
        for cells, starts, widths, lines in text.blocks("O", _BLOCK_CELLS)
        for start, width, line, after in zip(starts, widths, lines, lines[1:], strict=False)
    ]
    return [row for row in rows if any(map(str.strip, row.cells))]


def read_body(text: Text, header: Row, places: Sequence[int]) -> Body:
    """The columns at ``places`` of the rows below the header."""
    text = replace(text, first_line=header.last_line + 1).checked()
    room = min(text.content.count(b"\n"), len(text.content) // len(places), MAX_ROWS)
    for cell_type in CELL_TYPES[:-1]:
        with suppress(TooNarrow):
            return _body(text, cell_type, header, places, room)
    return _body(text, CELL_TYPES[-1], header, places, room)


def _body(text: Text, cell_type: str, header: Row, places: Sequence[int], room: int) -> Body:
    """``room`` is the most rows that there can be."""
    columns = [np.empty(room, "S8") for _ in places]
    lines, count = np.empty(room, int), 0
    for block in text.blocks(cell_type, max(_BLOCK_CELLS, 64 * len(places))):
        rows = _data_rows(block, header, places)
        new, starts = slice(count, count + len(rows)), block.starts[rows]
        if new.stop > MAX_ROWS:
            raise ValueError(f"the table has over {MAX_ROWS:,} rows, which is the limit")
        for index, place in enumerate(places):
            cells = narrowed(block.cells.take(starts + place))
            if not np.can_cast(cells.dtype, columns[index].dtype):
                earlier = columns[index][:count]
                columns[index] = np.empty(room, cells.dtype)
                columns[index][:count] = earlier
            columns[index][new] = cells
        lines[new] = block.lines[rows]
        count = new.stop
    return Body([ColumnText(column[:count]) for column in columns], lines[:count])


def _data_rows(block: Block, header: Row, places: Sequence[int]) -> np.ndarray:
    """The rows that are not empty. Each must have all named columns, and nothing in any later or between."""
    is_empty = np.ones(len(block.starts), bool)
    for place in range(block.widths.max()):
        if not len(unsure := np.flatnonzero(is_empty)):
            break
        is_empty[unsure] = ~_are_filled(block, unsure, place)
    rows = np.flatnonzero(~is_empty)
    is_wrong = block.widths[rows] <= places[-1]
    for place in set(range(places[0], block.widths.max())).difference(places):
        is_wrong |= _are_filled(block, rows, place)
    if is_wrong.any():
        row = rows[is_wrong.argmax()]
        model = f"the header on line {header.line}" if header.is_written else "the first row"
        raise ValueError(
            f"line {block.lines[row]} does not fit {model}: it has {block.widths[row]} cells for "
            f"{len(places)} named columns. Name every column, quote a cell that holds the separator, and "
            "remove notes from the table"
        )
    return rows


def _are_filled(block: Block, rows: np.ndarray, place: int) -> np.ndarray:
    """Whether each of these rows has more than white space at this place."""
    cells = block.cells.take(block.starts[rows] + np.minimum(place, block.widths[rows]))
    first = cells.astype("S1").view(np.uint8)
    is_filled = first > 0
    unsure = np.flatnonzero(_STARTS_SPACE.take(first))
    is_filled[unsure] = [not cell.decode().isspace() for cell in cells[unsure].tolist()]
    return is_filled
