"""What the text of one cell means: a name, a number or nothing."""

import math
import re
import unicodedata
from contextlib import suppress

import numpy as np

#: The keys of the cells that hold no value.
MISSING = frozenset({"", "na", "n/a", "#n/a", "nan", "null", "?"})
#: In a column of numbers, these hold none either.
NO_NUMBER = MISSING | {"none", "-", "–", "—", "#div/0!", "#value!", "#ref!", "#num!", "#name?", "#null!"}
MARKS = (".", ",")

_WHOLE = re.compile(r"(-?\d+)[.,]00?")
_PLAIN = {mark: re.compile(rf"[-+0-9e{mark}\0]*") for mark in MARKS}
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
    parts = _NUMBER[mark].fullmatch(text)
    if parts is None:
        return None
    whole = "".join(filter(str.isdigit, parts["whole"]))
    value = float(f"{parts['sign']}{whole}.{parts['fraction'] or 0}{parts['exponent'] or ''}")
    return value / 100 if parts["unit"] == "%" else value


def numbers(joined: str, mark: str) -> np.ndarray:
    """``number`` for cells joined by NULs, with infinity in place of None."""
    if _PLAIN[mark].fullmatch(joined):
        with suppress(ValueError):
            return np.array([float(text or "nan") for text in joined.replace(",", ".").split("\0")])
    return np.array([_number_or_infinity(text, mark) for text in joined.split("\0")])


def _number_or_infinity(text: str, mark: str) -> float:
    if _PLAIN[mark].fullmatch(text):
        with suppress(ValueError):
            return float(text.replace(",", "."))
    value = number(text, mark)
    return math.inf if value is None else value


def fitting_marks(text: str) -> list[str]:
    """The decimal marks with which the text is a number, or no value."""
    return [mark for mark in MARKS if number(text, mark) is not None]
