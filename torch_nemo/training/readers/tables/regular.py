"""Split a table's rows with array operations, if they are as regular as a program writes them.

It is several times as fast as the ``csv`` module, which reads all other files and names their faults.
"""

from collections.abc import Sequence

import numpy as np

from torch_nemo.training.readers.tables.column_text import WIDEST, ColumnText

_BLOCK_BYTES = 1 << 18
_NEWLINE, _RETURN, _QUOTE, _SPACE = b'\n\r" '


def split_regular(
    content: bytes, start: int, separator: str, places: Sequence[int]
) -> list[ColumnText] | None:
    """The columns at ``places`` of the lines from ``start`` on.

    It is None unless each line is one row, with plain quotes or none, that has all those columns.
    """
    end = len(content)
    while end > start and content[end - 1] in b"\r\n":
        end -= 1
    if separator == " " or end == start:
        return None
    content, end = b"".join([memoryview(content)[:end], b"\n", bytes(WIDEST)]), end + 1
    everything, rows = np.frombuffer(content, np.uint8), 0
    found = np.empty((2, len(places), content.count(b"\n", start)), np.uint32)
    while start < end:
        stop = content.index(b"\n", min(start + _BLOCK_BYTES, end - 1)) + 1
        cells = _split_block(everything[start:stop], ord(separator))
        if cells is None or cells.shape[1] <= places[-1] or _has_unnamed_cells(cells[1], places):
            return None
        cells[0] += start
        found[:, :, rows : rows + cells.shape[2]] = cells[:, places]
        start, rows = stop, rows + cells.shape[2]
    return [ColumnText(content, starts, lengths) for starts, lengths in zip(*found, strict=True)]


def _has_unnamed_cells(lengths: np.ndarray, places: Sequence[int]) -> bool:
    return bool(lengths[sorted(set(range(places[0], len(lengths))).difference(places))].any())


def _split_block(text: np.ndarray, separator: int) -> np.ndarray | None:
    """``(2, width, rows)``: the starts and the lengths of the cells in some whole lines."""
    is_newline, quotes = text == _NEWLINE, np.flatnonzero(text == _QUOTE)
    ends = np.flatnonzero(is_newline | (text == separator))
    if len(quotes):  # A separator after an odd number of quotes is inside a cell.
        ends = ends[np.searchsorted(quotes, ends) % 2 == 0]
    rows = np.count_nonzero(is_newline)
    width = len(ends) // rows
    if not width or len(ends) != rows * width or not is_newline[ends[width - 1 :: width]].all():
        return None
    starts, line_ends = np.concatenate([[0], ends[:-1] + 1]), ends[width - 1 :: width]
    has_return = text[line_ends - 1] == _RETURN
    if np.count_nonzero(text == _RETURN) != np.count_nonzero(has_return):
        return None
    line_ends -= has_return
    while (is_space := (first := text[starts]) == _SPACE).any():
        starts += is_space
    if len(quotes):
        is_quoted = (first == _QUOTE) & (text[ends - 1] == _QUOTE) & (ends - starts > 1)
        if 2 * np.count_nonzero(is_quoted) != len(quotes):
            return None
        starts, ends = starts + is_quoted, ends - is_quoted
    cells = np.empty((2, width, rows), np.uint32)
    cells[0], cells[1] = starts.reshape(rows, width).T, (ends - starts).reshape(rows, width).T
    return cells if cells[1].any(0).all() else None
