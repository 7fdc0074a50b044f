"""Read a whole column as numbers or as words."""

import itertools
import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from torch_nemo.training.readers.tables.cells import (
    MISSING,
    NO_NUMBER,
    fitting_marks,
    key,
    number,
    numbers,
    tidy,
)
from torch_nemo.training.readers.tables.table import Table, warn

#: Up to this many distinct values are categories, however few the rows are.
FEW_VALUES = 20

_PLAIN = re.compile(r"-?\d+([.,]\d+)?")
#: How many cells a column is judged by.
_SAMPLE = 1000
#: A spelling that has more than this share of the usual one's rows may be meant as another value.
_STRAY_SHARE = 0.1
#: A column in which this share of the values are no numbers holds codes, not numbers with mistakes.
_CODE_SHARE = 0.05


class Words(NamedTuple):
    """A column's distinct values, each in its commonest spelling, and each row's index among them or -1."""

    names: list[str]
    codes: np.ndarray
    #: Pairs of common spellings that were taken for one value.
    joined: list[tuple[str, str]]

    def among(self, known: Sequence[str]) -> np.ndarray:
        """Each row's index among other names, or -1."""
        places = {key(name): place for place, name in enumerate(known)}
        return np.array([*(places.get(key(name), -1) for name in self.names), -1])[self.codes]


def read_words(table: Table, name: str) -> Words:
    """The column, with the spellings of one value joined."""
    if (known := table.parsed.get(("words", key(name)))) is not None:
        return known
    texts, text_of_row = table.cells(name).distinct()
    counts = Counter(dict(zip(texts, np.bincount(text_of_row).tolist(), strict=True)))
    spellings: defaultdict[str, list[str]] = defaultdict(list)
    for text, _ in counts.most_common():
        spellings["" if declared_missing(table, text) else key(text)].append(text)
    groups = [spellings[value] for value in sorted(spellings.keys() - MISSING)]
    codes = dict.fromkeys(counts, -1) | {text: code for code, group in enumerate(groups) for text in group}
    rows = np.array([codes[text] for text in texts], np.int64)[text_of_row]
    joined = [
        (tidy(usual), tidy(other))
        for usual, *others in groups
        for other in others
        if counts[other] > _STRAY_SHARE * counts[usual] and _differ_in_letters(usual, other)
    ]
    table.parsed["words", key(name)] = words = Words([tidy(group[0]) for group in groups], rows, joined)
    return words


def _differ_in_letters(first: str, second: str) -> bool:
    return tidy(first) != tidy(second) and not fitting_marks(first)


def announce_joined(table: Table, name: str) -> None:
    """Warn of spellings that are taken for one value, though each is too common to be a slip."""
    if joined := read_words(table, name).joined:
        pairs = ", ".join(f"{other!r} with {usual!r}" for usual, other in joined[:5])
        warn(
            f"{table.path}: letter case and a final period do not count, so the column {name!r} merges "
            f"{pairs}{' and more' * (len(joined) > 5)}. If they differ, rename one of each pair"
        )


def declared_missing(table: Table, text: str) -> bool:
    """Whether ``data.missing`` names this cell's word, or its number in any spelling."""
    if table.dialect.missing is None:
        return False
    words, values = _missing_codes(table.dialect.missing)
    return key(text) in words or any(number(text, mark) in values for mark in fitting_marks(text)[:1])


@cache
def _missing_codes(option: str | float) -> tuple[set[str], list[float]]:
    texts = str(option).split(",")
    return set(map(key, texts)), [value for text in texts if (value := number(text, ".")) is not None]


def first_values(table: Table, name: str, count: int = _SAMPLE) -> list[str]:
    """The cells by which a column is judged: the first that are not missing."""
    values = (text for text in table.cells(name) if key(text) not in NO_NUMBER)
    return list(itertools.islice((text for text in values if not declared_missing(table, text)), count))


def holds_numbers(table: Table, name: str) -> bool:
    """Whether most of the column's first values are numbers."""
    if ("is numeric", key(name)) not in table.parsed:
        values = first_values(table, name)
        count = sum(bool(_PLAIN.fullmatch(text) or fitting_marks(text)) for text in values)
        table.parsed["is numeric", key(name)] = count > len(values) / 2
    return table.parsed["is numeric", key(name)]


def holds_codes(table: Table, name: str) -> bool:
    """Whether a column that is mostly numbers has too many other texts for those to be mistakes."""
    values = parsed_numbers(table, name)
    is_text, is_number = np.isinf(values), np.isfinite(values)
    if np.count_nonzero(is_text) < max(3, _CODE_SHARE * np.count_nonzero(is_text | is_number)):
        return False
    # One word among many different numbers, such as "unknown", is a gap that the user should mend.
    texts, _ = table.cells(name).rows(is_text).distinct()
    return len(texts) > 2 or len(np.unique(values[is_number])) <= FEW_VALUES


def parsed_numbers(table: Table, name: str) -> np.ndarray:
    """The column in float64, with NaN where a value is missing and infinity where it is no number."""
    values = written_numbers(table, name)
    if table.dialect.missing is None:
        return values
    if ("measured", key(name)) not in table.parsed:
        is_missing, is_text = np.zeros(len(values), bool), np.isinf(values)
        for code in _missing_codes(table.dialect.missing)[1]:  # It may have been stored in float32.
            is_missing |= np.abs(values - code) <= 6e-8 * abs(code)
        texts, codes = table.cells(name).rows(is_text).distinct()
        is_missing[is_text] = np.array([declared_missing(table, text) for text in texts], bool)[codes]
        table.parsed["measured", key(name)] = np.where(is_missing, np.nan, values)
    return table.parsed["measured", key(name)]


def written_numbers(table: Table, name: str) -> np.ndarray:
    """As ``parsed_numbers``, but with the codes of ``data.missing`` left in. A time may pass them."""
    if ("numbers", key(name)) not in table.parsed:
        table.parsed["numbers", key(name)] = numbers(table.cells(name), _decimal_mark(table, name))
    return table.parsed["numbers", key(name)]


def read_numbers(table: Table, name: str, remedy: str = "") -> np.ndarray:
    """The column in float64, with NaN where a value is missing. ``remedy`` ends the message for a word."""
    values = parsed_numbers(table, name)
    largest = np.finfo(np.float32).max
    if len(wrong := np.flatnonzero((values > largest) | (values < -largest))):
        raise ValueError(
            f"{table.place(name, wrong[0])}: {table.cell(name, wrong[0])!r} is not a finite float32 number "
            f"with the decimal mark {_decimal_mark(table, name)!r}. Correct or empty the cell{remedy}"
        )
    return values


def _decimal_mark(table: Table, name: str) -> str:
    """The mark that the user names, or that the column shows, or that the other columns show."""
    if table.dialect.decimal != "auto":
        return "." if table.dialect.decimal == "point" else ","
    cells = table.cells(name)
    if own := _shown_mark(itertools.islice(cells, _SAMPLE)):
        return own
    _, not_whole = cells.plain_numbers("\n")  # No cell has this mark, so only whole numbers are plain.
    marked = zip(np.flatnonzero(not_whole), cells.rows(not_whole), strict=True)
    sample = list(itertools.islice(((row, text) for row, text in marked if _has_mark(text)), _SAMPLE))
    if own := _shown_mark(text for _, text in sample):
        return own
    doubts = ((row, text) for row, text in sample if fitting_marks(text))
    row, text = next(doubts, (0, ""))
    if not text or (table.separator == "," and "," not in text):
        return "."
    shown = {_shown_mark(itertools.islice(table.cells(other), _SAMPLE)) for other in table.names} - {""}
    if len(shown) != 1:
        raise ValueError(
            f"{table.place(name, int(row))}: {text!r} may have a decimal mark or a thousands separator; "
            "pass --data.decimal point or --data.decimal comma"
        )
    return shown.pop()


def _shown_mark(cells: Iterable[str]) -> str:
    """The decimal mark of the first number that can be read in only one way, if there is one."""
    return next((marks[0] for marks in map(fitting_marks, filter(_has_mark, cells)) if len(marks) == 1), "")


def _has_mark(text: str) -> bool:
    return ("." in text or "," in text) and key(text) not in NO_NUMBER
