"""Notice numbers such as -9999, which a logger writes where it has no value."""

import re

import numpy as np

from torch_nemo.training.readers.tables.columns import FEW_VALUES, read_numbers
from torch_nemo.training.readers.tables.table import Table, warn

_NINES = re.compile(r"-9{2,}(\.9+)?|9{3,}(\.9+)?")


def announce_codes(table: Table, name: str, is_target: bool = False) -> None:
    """Warn of a number that seems to stand for a missing value. In an input, 0 is taken to mean off."""
    values = read_numbers(table, name)
    low, high = np.fmin.reduce(values), np.fmax.reduce(values)
    for code in (low, high):
        # A sample hides no code, since it can only widen the gap and narrow the others' range.
        parts = (values[:: 1 + len(values) // 5000], values)
        if (code or is_target) and low < high and all(_stands_apart(code, part, low, high) for part in parts):
            rows = np.flatnonzero(values == code)
            others = len(np.unique(values)) - 1
            if _NINES.fullmatch(f"{code:.7g}") or (len(rows) > 1 and _is_no_level(code, values, others)):
                warn(
                    f"{table.place(name, rows[0])}: {code:.10g} is far from the column's other numbers "
                    f"(rows like it: {len(rows):,}). If it stands for a missing value, pass "
                    f"--data.missing={code:.10g}"
                )


def _stands_apart(code: float, values: np.ndarray, low: float, high: float) -> bool:
    """Whether a gap parts the code from the numbers between the extremes. A usual code needs a small one."""
    inner = values[(values > low) & (values < high)]
    if not len(inner):
        return bool(_NINES.fullmatch(f"{code:.7g}"))
    gap = np.abs(inner - code).min()
    is_usual = _NINES.fullmatch(f"{code:.7g}") or (code <= -99 and inner.min() >= 0)
    return gap > np.ptp(inner) * (0.1 if is_usual else 2)


def _is_no_level(code: float, values: np.ndarray, others: int) -> bool:
    """A column of a few levels has wide gaps anyway, so there a code must be much further off."""
    rest = values[(values != code) & ~np.isnan(values)]
    return others > FEW_VALUES or (others > 1 and np.abs(rest - code).min() > 20 * np.ptp(rest))
