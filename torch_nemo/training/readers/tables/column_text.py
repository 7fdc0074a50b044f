"""The text of one column, kept as places in a buffer, so that a million cells need no million objects."""

import itertools
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

#: Cells of up to this many bytes are handled side by side. A buffer must end in this many spare bytes.
WIDEST = 40
#: The rows are handled this many at a time, so that the work stays in the cache.
_BLOCK = 16_384
#: Up to this many different texts are quicker to compare with every cell than to look up in a dict.
_FEW = 16
#: The masks that keep the first 0 to 8 bytes of a 64-bit word.
_FIRST_BYTES = np.array([256**count - 1 for count in range(9)], "<u8")
#: The powers of ten, and then their negatives.
_SIGNED_POWERS = np.outer([1, -1], 10.0 ** np.arange(WIDEST + 1)).ravel()


@dataclass(frozen=True)
class ColumnText:
    #: UTF-8. The columns of a table may share it.
    buffer: bytes
    #: Where each cell starts, and how many bytes it has.
    starts: np.ndarray
    lengths: np.ndarray

    def __len__(self) -> int:
        return len(self.starts)

    def __iter__(self) -> Iterator[str]:
        for block in self._blocks(1024):
            yield from map(bytes.decode, block._as_bytes())

    def rows(self, chosen: slice | np.ndarray) -> "ColumnText":
        return ColumnText(self.buffer, self.starts[chosen], self.lengths[chosen])

    def cell(self, row: int) -> str:
        start = int(self.starts[row])
        return self.buffer[start : start + int(self.lengths[row])].decode()

    def distinct(self) -> tuple[list[str], np.ndarray]:
        """The different texts, as they first appear, and each row's index among them."""
        numbers: defaultdict[bytes, int] = defaultdict(itertools.count().__next__)
        codes = np.empty(len(self), np.int64)
        for start, block in zip(itertools.count(0, _BLOCK), self._blocks(_BLOCK), strict=False):
            found = codes[start : start + _BLOCK]
            unknown = block._look_up(numbers, found) if 0 < len(numbers) <= _FEW else np.arange(len(block))
            if len(unknown):
                found[unknown] = list(map(numbers.__getitem__, block.rows(unknown)._as_bytes()))
        return [text.decode() for text in numbers], codes

    def plain_numbers(self, mark: str) -> tuple[np.ndarray, np.ndarray]:
        """The value of each cell like ``-12.5``, with NaN for an empty one; and which cells are neither."""
        values, is_other = np.empty(len(self)), np.empty(len(self), bool)
        for start in range(0, len(self), _BLOCK):
            rows = slice(start, start + _BLOCK)
            values[rows], is_other[rows] = self.rows(rows)._plain_numbers(ord(mark))
        return values, is_other

    def _blocks(self, size: int) -> Iterator["ColumnText"]:
        return (self.rows(slice(start, start + size)) for start in range(0, len(self), size))

    def _padded(self) -> np.ndarray:
        """``(rows, width)``: the first bytes of each cell, followed by zeros. They are read 8 at a time."""
        words = np.ndarray(len(self.buffer) - 7, "<u8", self.buffer, strides=(1,))
        starts, lengths = self.starts.astype(np.intp), self.lengths.astype(np.intp)
        offsets = range(0, int(np.clip(lengths.max(), 1, WIDEST)), 8)
        padded = np.empty((len(self), len(offsets)), "<u8")
        for column, offset in zip(padded.T, offsets, strict=True):
            np.bitwise_and(
                words[offset:][starts], _FIRST_BYTES.take(lengths - offset, mode="clip"), out=column
            )
        return padded.view(np.uint8)

    def _look_up(self, known: Mapping[bytes, int], codes: np.ndarray) -> np.ndarray:
        """Write the codes of the cells that are ``known``, and return the rows of the others."""
        words, is_unknown = self._padded().view("<u8").T.copy(), np.ones(len(self), bool)
        for text, code in known.items():
            if len(text) <= 8 * len(words):
                wanted = np.frombuffer(text.ljust(8 * len(words), b"\0"), "<u8")
                matches = (words == wanted[:, None]).all(0) & (self.lengths == len(text))
                np.putmask(codes, matches, code)
                is_unknown &= ~matches
        return np.flatnonzero(is_unknown)

    def _as_bytes(self) -> list[bytes]:
        if self.lengths.max() > WIDEST:
            places = zip(self.starts.tolist(), self.lengths.tolist(), strict=True)
            return [self.buffer[start : start + length] for start, length in places]
        padded = self._padded()
        return padded.view(f"S{padded.shape[1]}")[:, 0].tolist()

    def _plain_numbers(self, mark: int) -> tuple[np.ndarray, np.ndarray]:
        """Read all cells at once, one place after another."""
        places = self._padded().T[: max(int(self.lengths.max()), 1)].copy()
        digits = places - np.uint8(ord("0"))
        is_digit, is_mark = digits < 10, places == mark
        whole: np.ndarray = np.zeros(len(self), np.uint32 if len(places) <= 9 else np.float64)
        factors = is_digit * np.uint8(9) + np.uint8(1)
        marks, decimals = np.zeros((2, len(self)), np.uint8)
        for factor, digit, counts, starts_decimals in zip(
            factors, digits * is_digit, is_digit, is_mark, strict=True
        ):
            whole *= factor
            whole += digit
            decimals += marks * counts
            marks += starts_decimals
        is_negative, count = places[0] == ord("-"), is_digit.sum(0, np.uint8)
        is_plain = (count > 0) & (marks <= 1) & (count + marks + is_negative == self.lengths)
        values = whole / _SIGNED_POWERS.take(decimals + is_negative * np.uint8(WIDEST + 1), mode="clip")
        values[self.lengths == 0] = np.nan
        return values, ~is_plain & (self.lengths > 0)
