"""The text of one column, kept in an array, so that a million cells need no million objects."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

#: No longer cell is read as a plain number.
_WIDEST = 40
#: The rows are handled this many at a time, so that the work stays in the cache.
_BLOCK = 16_384
#: The powers of ten, and then their negatives.
_SIGNED_POWERS = np.outer([1, -1], 10.0 ** np.arange(_WIDEST + 1)).ravel()


@dataclass(frozen=True)
class ColumnText:
    #: In UTF-8, as ``narrowed`` returns them.
    cells: np.ndarray

    @classmethod
    def of(cls, texts: Iterable[str]) -> "ColumnText":
        return cls(narrowed(np.array([text.encode() for text in texts], object)))

    def __len__(self) -> int:
        return len(self.cells)

    def __iter__(self) -> Iterator[str]:
        for start in range(0, len(self), 1024):
            yield from map(bytes.decode, self.cells[start : start + 1024].tolist())

    def rows(self, chosen: slice | np.ndarray) -> "ColumnText":
        return ColumnText(self.cells[chosen])

    def cell(self, row: int) -> str:
        return self.cells[row].decode()

    def distinct(self) -> tuple[list[str], np.ndarray]:
        """The different texts, as they first appear, and each row's index among them."""
        parts = self.cells[:, None] if self.cells.dtype == object else self.cells[:, None].view(np.int64)
        codes, _ = pd.factorize(parts[:, 0], size_hint=1024)
        for part in parts.T[1:]:
            codes, _ = pd.factorize(codes * len(self) + pd.factorize(part, size_hint=1024)[0], size_hint=1024)
        examples = np.empty(codes.max(initial=-1) + 1, np.intp)
        examples[codes] = np.arange(len(self))
        return list(self.rows(examples)), codes

    def plain_numbers(self, mark: str) -> tuple[np.ndarray, np.ndarray]:
        """The value of each cell like ``-12.5``, with NaN for an empty one; and which cells are neither."""
        values, is_other = np.empty(len(self)), np.empty(len(self), bool)
        width = _WIDEST if self.cells.dtype == object else min(self.cells.itemsize, _WIDEST)
        for start in range(0, len(self), _BLOCK):
            rows = slice(start, start + _BLOCK)
            places = self.cells[rows, None].astype(f"S{width}", copy=False).view(np.uint8).T.copy()
            values[rows], is_other[rows] = _plain_numbers(places, ord(mark))
        return values, is_other


def narrowed(cells: np.ndarray) -> np.ndarray:
    """The same bytes in as few 64-bit words as hold each cell, or as objects if one is very long."""
    if cells.dtype == object:
        longest = max(map(len, cells), default=0)
        return cells if longest > 256 else cells.astype(f"S{longest // 8 * 8 + 8}")
    words = cells[:, None].view(np.int64)
    count = next((count for count in range(1, words.shape[1]) if not words[:, count].any()), words.shape[1])
    return np.ascontiguousarray(words[:, :count]).view(f"S{8 * count}")[:, 0]


def _plain_numbers(places: np.ndarray, mark: int) -> tuple[np.ndarray, np.ndarray]:
    """Read all cells at once, one place after another. ``places`` is ``(width, rows)``, padded with zeros."""
    lengths = (places > 0).sum(0, np.uint8)
    places = places[: max(lengths.max() + lengths.max() % 2, 2)]
    digits = places - np.uint8(ord("0"))
    is_digit, is_mark = digits < 10, places == mark
    factors, digits = is_digit * np.uint8(9) + np.uint8(1), digits * is_digit
    whole: np.ndarray = np.zeros(len(lengths), np.uint32 if len(places) <= 9 else np.float64)
    for place in range(0, len(places), 2):  # Two digits fit in a byte, where arithmetic is quickest.
        whole *= factors[place] * factors[place + 1]
        whole += digits[place] * factors[place + 1] + digits[place + 1]
    marks, decimals = np.zeros((2, len(lengths)), np.uint8)
    for counts, starts_decimals in zip(is_digit, is_mark, strict=True):
        decimals += marks * counts
        marks += starts_decimals
    is_negative, count = places[0] == ord("-"), is_digit.sum(0, np.uint8)
    is_plain = (count > 0) & (marks <= 1) & (count + marks + is_negative == lengths) & (lengths < _WIDEST)
    values = whole / _SIGNED_POWERS.take(decimals + is_negative * np.uint8(_WIDEST + 1), mode="clip")
    values[lengths == 0] = np.nan
    return values, ~is_plain & (lengths > 0)
