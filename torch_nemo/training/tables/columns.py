"""Read a whole column as numbers or as words."""

import itertools
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from torch_nemo.training.tables.cells import MISSING, NO_NUMBER, fitting_marks, key, numbers, tidy
from torch_nemo.training.tables.table import Table

_SAMPLE = 1000  # The cells by which a column is judged.


class Words(NamedTuple):
    """A column's distinct values, each in its commonest spelling, and each row's index among them or -1."""

    names: list[str]
    codes: np.ndarray

    def among(self, known: Sequence[str]) -> np.ndarray:
        """Each row's index among other names, or -1."""
        places = {key(name): place for place, name in enumerate(known)}
        return np.array([*(places.get(key(name), -1) for name in self.names), -1])[self.codes]


def read_words(table: Table, name: str) -> Words:
    """The column, with the spellings of one value joined."""
    counts = Counter(table.cells(name))
    spellings: defaultdict[str, list[str]] = defaultdict(list)
    for text, _ in counts.most_common():
        spellings[key(text)].append(text)
    groups = [spellings[value] for value in sorted(spellings.keys() - MISSING)]
    codes = {text: code for code, group in enumerate(groups) for text in group}
    rows = np.fromiter((codes.get(text, -1) for text in table.cells(name)), np.int64, len(table))
    return Words([tidy(group[0]) for group in groups], rows)


def holds_numbers(table: Table, name: str) -> bool:
    """Whether most of the column's first values are numbers."""
    values = list(
        itertools.islice((text for text in table.cells(name) if key(text) not in NO_NUMBER), _SAMPLE)
    )
    return sum(bool(fitting_marks(text)) for text in values) > len(values) / 2


def read_numbers(table: Table, name: str, remedy: str = "") -> np.ndarray:
    """The column in float64, with NaN where a value is missing. ``remedy`` ends the message for a word."""
    mark = _decimal_mark(table, name)
    values = np.concatenate([numbers(chunk, mark) for chunk in table.chunks[key(name)]])
    if len(wrong := np.flatnonzero(np.abs(values) > np.finfo(np.float32).max)):
        text = next(itertools.islice(table.cells(name), wrong[0], None))
        raise ValueError(
            f"{table.place(name, wrong[0])}: {text!r} is not a finite float32 number with the decimal mark "
            f"{mark!r}. Correct or empty the cell{remedy}"
        )
    return values


def _decimal_mark(table: Table, name: str) -> str:
    """The mark that the user names, or that the column shows, or that the other columns show."""
    if table.dialect.decimal != "auto":
        return "." if table.dialect.decimal == "point" else ","
    if not any("." in chunk or "," in chunk for chunk in table.chunks[key(name)]):
        return "."
    if own := _shown_mark(itertools.islice(filter(_has_mark, table.cells(name)), _SAMPLE)):
        return own
    doubts = (
        (row, text) for row, text in enumerate(table.cells(name)) if _has_mark(text) and fitting_marks(text)
    )
    row, text = next(doubts, (0, ""))
    if not text or (table.separator == "," and "," not in text):
        return "."
    shown = {_shown_mark(itertools.islice(table.cells(other), _SAMPLE)) for other in table.names} - {""}
    if len(shown) != 1:
        raise ValueError(
            f"{table.place(name, row)}: {text!r} may have a decimal mark or a thousands separator; "
            "pass --data.decimal point or --data.decimal comma"
        )
    return shown.pop()


def _shown_mark(cells: Iterable[str]) -> str:
    """The decimal mark of the first number that can be read in only one way, if there is one."""
    return next((marks[0] for marks in map(fitting_marks, filter(_has_mark, cells)) if len(marks) == 1), "")


def _has_mark(text: str) -> bool:
    return ("." in text or "," in text) and key(text) not in NO_NUMBER
