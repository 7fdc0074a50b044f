"""Line a header up with the rows under it, where programs write the two with different widths."""

import itertools
import re
from collections import Counter
from collections.abc import Collection
from pathlib import Path

from torch_nemo.training.readers.tables.cells import fitting_marks, key
from torch_nemo.training.readers.tables.header import COMMENT_MARK, HEADER_WITHIN, numbered_apart
from torch_nemo.training.readers.tables.margins import MOST_UNIT_ROWS, announce_units
from torch_nemo.training.readers.tables.rows import Row, Text
from torch_nemo.training.readers.tables.table import warn

#: What a first column with no name is called, where it is of use.
INDEX = "(index)"

_NAMES_ROWS = re.compile(r"time|date|stamp|^(t|id|index)$")


def aligned(path: Path, text: Text, header: Row, wanted: Collection[str], keeps_index: bool) -> Row:
    """The header with a cell for each column, and with no name repeated."""
    below = [row for row in text.first_rows(2 * HEADER_WITHIN) if row.line > header.line]
    if not below:
        return header
    ((width, count),) = Counter(len(row.cells) for row in below).most_common(1)
    keys, cells = set(map(key, wanted)), list(header.cells)
    bare = COMMENT_MARK.sub("", cells[0])
    if text.separator == " " and not bare and len(cells) > width:
        del cells[0]
    elif key(bare) in keys - set(map(key, cells)):
        cells[0] = bare
    # Rows of units that are as wide as the data are left to the table, which can judge whole columns.
    notes = list(itertools.takewhile(lambda row: _is_note(row, width), below[:MOST_UNIT_ROWS]))
    if not any(map(_has_number, below)):
        notes = []
    for row in notes:
        announce_units(path, row.line)
    if _have_row_names(below[len(notes) :], cells):
        warn(f"{path}, line {header.line}: the header is one name short, so the first column gets none")
        cells.insert(0, "")
    if not cells[0].strip() and (keeps_index or INDEX in keys):
        cells[0] = INDEX
    cells = numbered_apart(cells)
    # Between spaces, a missing cell could be any of the row's.
    may_be_short = (
        text.separator != " " and count > len(below) / 2 and keys.isdisjoint(map(key, cells[width:]))
    )
    return header._replace(
        cells=cells,
        optional=max(len(cells) - width, 0) if may_be_short else 0,
        last_line=notes[-1].line if notes else 0,
    )


def _has_number(row: Row) -> bool:
    return any(re.search(r"\d", cell) and fitting_marks(cell) for cell in row.cells)


def _is_note(row: Row, width: int) -> bool:
    return len(row.cells) != width and not _has_number(row)


def _have_row_names(rows: list[Row], names: list[str]) -> bool:
    """Whether each row starts with a name of its own that the header has no cell for, as R writes them."""
    if len(rows) < 3 or any(len(row.cells) != len(names) + 1 for row in rows):
        return False
    firsts = [row.cells[0] for row in rows]
    if len(set(firsts)) < len(rows) or not names[0].strip() or not any(row.cells[-1].strip() for row in rows):
        return False
    if not all(text.isdecimal() or not fitting_marks(text) for text in firsts):
        return False
    # Under a name like time, the first cells may be what it names, with a spare cell at the other end.
    seconds = {row.cells[1] for row in rows}
    return not _NAMES_ROWS.search(key(names[0])) or (
        all(map(str.isdecimal, firsts)) and len(seconds) == len(rows)
    )
