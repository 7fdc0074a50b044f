"""Rows that a spreadsheet's user adds around the data: units under the header, and totals at the end."""

import itertools
import math
import re
from pathlib import Path

import numpy as np

from torch_nemo.training.readers.tables.cells import NO_NUMBER, fitting_marks, key, tidy
from torch_nemo.training.readers.tables.columns import declared_missing, holds_numbers, parsed_numbers
from torch_nemo.training.readers.tables.date_forms import form_of
from torch_nemo.training.readers.tables.dates import holds_written_dates
from torch_nemo.training.readers.tables.table import Table, warn

#: A logger may write several rows about its columns under their names.
MOST_UNIT_ROWS = 5

_SUMMARY = re.compile(
    r"((grand|sub) ?)?(totals?|totale|totaal|totaux|sum|summe|suma|gesamt|average|avg|mean|median|count)"
    r"( ?\(.*\))? ?:?"
)
_NO_UNIT = {"", "-", "–", "—"}
_LEAST_ROWS = 4
_SAMPLE = 1000


def without_units_and_totals(table: Table) -> Table:
    """The table's data alone. Each row that is left out gets a warning."""
    for _ in range(MOST_UNIT_ROWS):
        if len(table) >= _LEAST_ROWS and table.dialect.header is not False and _starts_with_units(table):
            announce_units(table.path, table.lines[0])
            table = table.rows(slice(1, None))
        else:
            break
    while len(table) >= _LEAST_ROWS and _ends_with_totals(table):
        warn(f"{table.path}, line {table.lines[-1]}: this row seems to hold totals, and is left out")
        table = table.rows(slice(-1))
    return table


def announce_units(path: Path, line: int) -> None:
    warn(f"{path}, line {line}: this row seems to hold units, and is left out")


def _starts_with_units(table: Table) -> bool:
    """Whether the first row has words above numbers or dates, and nothing that the rows below could hold."""
    units, ones = 0, 0
    for name in table.names:
        first, *below = itertools.islice(table.cells(name), _SAMPLE)
        if key(first) in NO_NUMBER or declared_missing(table, first):
            continue
        if first == "1":  # It is the unit of a ratio.
            ones += 1
        elif (
            fitting_marks(first) or form_of(first) or key(first) in map(key, below[MOST_UNIT_ROWS:] or below)
        ):
            return False
        else:
            units += holds_numbers(table, name) or holds_written_dates(table, name)
    cells = [tidy(table.cell(name, 0)) for name in table.names]
    if cells[0]:
        return units > ones
    return units > 0 or set(cells) <= _NO_UNIT  # A column of times often gets no unit.


def _ends_with_totals(table: Table) -> bool:
    """Whether the last row calls itself a summary, or its numbers are the sums of their columns."""
    last = {name: tidy(table.cell(name, -1)) for name in table.names}
    filled = {name: text for name, text in last.items() if text}
    numeric = [name for name, text in filled.items() if key(text) not in NO_NUMBER and fitting_marks(text)]
    words = [name for name in filled if name not in numeric]
    if not numeric:
        return False
    for name in words:
        if _SUMMARY.fullmatch(key(last[name])) and sum(cell == last[name] for cell in table.cells(name)) <= 1:
            return True
    # One sum may be chance, unless the rest of the row is empty.
    needed = 1 if len(numeric) == 1 and not words and len(last) > 1 else max(2, len(numeric) / 2)
    sums = (name for name in numeric if _is_sum(table, name))
    return len(list(itertools.islice(sums, math.ceil(needed)))) >= needed


def _is_sum(table: Table, name: str) -> bool:
    values = parsed_numbers(table, name)
    total, above = values[-1], values[:-1]
    if not total or np.fmin.reduce(above) <= total <= np.fmax.reduce(above):
        return False
    above = above[np.isfinite(above)]
    return int(np.count_nonzero(above)) >= _LEAST_ROWS and math.isclose(total, above.sum(), rel_tol=1e-3)
