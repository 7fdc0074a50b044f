"""What the text of one cell means: a name, a number or nothing."""

import math
import re
import unicodedata
from contextlib import suppress
from functools import lru_cache

import numpy as np

from torch_nemo.training.readers.tables.column_text import ColumnText

#: The keys of the cells that hold no value.
MISSING = frozenset({"", "na", "n/a", "#n/a", "nan", "null", "?"})
#: In a column of numbers, these hold none either.
NO_NUMBER = MISSING | {"none", "-", "–", "—", "#div/0!", "#value!", "#ref!", "#num!", "#name?", "#null!"}
MARKS = (".", ",")

#: In a column of numbers, these count too.
_TRUTHS = {"false": 0.0, "true": 1.0}
_WHOLE = re.compile(r"(-?\d+)[.,]00?")
#: Accountants write a negative number in brackets, or with its sign behind it.
_NEGATED = re.compile(r"([$€£¥]? ?)\(([^()+-]+)\)|()([^()+-]+)-")
_NUMBER = {
    mark: re.compile(
        rf"(?P<sign>[+-]?)[$€£¥]? ?(?=[{mark}]?\d)(?P<whole>\d*|[1-9]\d{{0,2}}(?:[{other} '’]\d{{3}})+)"
        rf"(?:[{mark}](?P<fraction>\d*))?(?P<exponent>e[+-]?\d+)? ?(?P<unit>[$€£¥%]?)"
    )
    for mark, other in (MARKS, MARKS[::-1])
}


def tidy(text: str) -> str:
    """The text without stray spaces, and with its accents composed."""
    return " ".join(unicodedata.normalize("NFC", text).split())


@lru_cache(maxsize=4096)
def key(text: str) -> str:
    """What the spellings of one name share, whatever their case, spaces, final period or final ``.0``."""
    text = tidy(unicodedata.normalize("NFKC", text).casefold()).removesuffix(".")
    whole = _WHOLE.fullmatch(text)
    return whole[1] if whole else text


def number(text: str, mark: str) -> float | None:
    """The number with this decimal mark; NaN if the cell holds no value, and None if it holds another."""
    text = tidy(unicodedata.normalize("NFKC", text).casefold()).replace("−", "-")
    if text.removesuffix(".") in NO_NUMBER:
        return math.nan
    if negated := _NEGATED.fullmatch(text):
        text = "-" + "".join(filter(None, negated.groups())).strip()
    parts = _NUMBER[mark].fullmatch(text)
    if parts is None:
        return None
    whole = "".join(filter(str.isdigit, parts["whole"]))
    value = float(f"{parts['sign']}{whole}.{parts['fraction'] or 0}{parts['exponent'] or ''}")
    return value / 100 if parts["unit"] == "%" else value


def numbers(cells: ColumnText, mark: str) -> np.ndarray:
    """``number`` for each cell, with infinity in place of None."""
    values, is_other = cells.plain_numbers(mark)
    texts, codes = cells.rows(is_other).distinct()
    values[is_other] = np.array([_number_or_infinity(text, mark) for text in texts])[codes]
    return values


def _number_or_infinity(text: str, mark: str) -> float:
    if not text.strip(f"-+0123456789eE{mark}"):
        with suppress(ValueError):
            return float(text.replace(",", "."))
    value = number(text, mark)
    return _TRUTHS.get(key(text), math.inf) if value is None else value


@lru_cache(maxsize=4096)
def fitting_marks(text: str) -> tuple[str, ...]:
    """The decimal marks with which the text is a number, or no value."""
    return tuple(mark for mark in MARKS if number(text, mark) is not None)
