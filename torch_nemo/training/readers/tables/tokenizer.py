"""Split a CSV file's text into cells, with array operations.

A cell is quoted if it starts with a quote, and a quote inside it is then written twice. Any other quote is
plain text. Spaces before a cell, and after a closing quote, are dropped. The ``csv`` module and pandas read
such text too, but are slower, and pandas tells neither a row's line nor that it is short.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

_NEWLINE, _RETURN, _QUOTE, _SPACE = b'\n\r" '


class Block(NamedTuple):
    """Some whole rows."""

    text: bytearray
    #: Each cell's place in the text and its length, without its quotes.
    starts: np.ndarray
    lengths: np.ndarray
    #: Each row's first cell, its number of cells, and its line.
    firsts: np.ndarray
    widths: np.ndarray
    lines: np.ndarray
    #: The cells that start with a quote which does not enclose them.
    broken: list[int]

    def cell(self, index: int) -> str:
        return self.text[self.starts[index] : self.starts[index] + self.lengths[index]].decode()


def blocks(content: bytes, separator: str, has_quotes: bool, size: int = 1 << 18) -> Iterator[Block]:
    """About ``size`` bytes at a time, which stay in the cache. Each line must end in a line feed."""
    start, line = 0, 1
    while start < len(content):
        stop = content.index(b"\n", min(start + size, len(content) - 1)) + 1
        block, is_whole = _split(bytearray(memoryview(content)[start:stop]), ord(separator), has_quotes)
        if is_whole or stop == len(content):
            yield block._replace(lines=block.lines[:-1] + line)
            line += block.lines[-1]
            start = stop
        else:
            size *= 2


def _split(buffer: bytearray, separator: int, has_quotes: bool) -> tuple[Block, bool]:
    """The rows of some lines, with one more entry in ``lines``; and whether they end outside quotes."""
    text = np.frombuffer(buffer, np.uint8)
    quotes = np.flatnonzero(text == _QUOTE) if has_quotes and _QUOTE in buffer else np.zeros(0, int)
    is_break = text == _NEWLINE
    ends = np.flatnonzero(is_break | (text == separator))
    is_whole = True
    if len(quotes):
        is_free = ~_are_inside_quotes(ends, text, separator, quotes)
        is_whole, is_free[-1] = bool(is_free[-1]), True
        ends = ends[is_free]
    if separator == _SPACE:  # Several spaces are one separator, and none at the start of a line.
        ends = ends[(text[ends] != _SPACE) | ~np.isin(text[ends - 1], (_SPACE, _NEWLINE))]
    starts = _past_spaces(text, np.append(0, ends[:-1] + 1), 1)
    firsts = np.append(0, np.flatnonzero(is_break.take(ends[:-1])) + 1)
    if _RETURN in buffer:
        last_cells = np.append(firsts[1:], len(ends)) - 1
        ends[last_cells] -= text.take(ends[last_cells] - 1) == _RETURN
    lines = np.arange(len(firsts) + 1)
    if len(firsts) < np.count_nonzero(is_break):
        lines = np.searchsorted(np.flatnonzero(is_break), np.append(starts[firsts], len(text)))
    broken = _unquote(buffer, starts, ends, quotes) if len(quotes) else []
    return Block(
        buffer, starts, ends - starts, firsts, np.diff(firsts, append=len(ends)), lines, broken
    ), is_whole


def _unquote(buffer: bytearray, starts: np.ndarray, ends: np.ndarray, quotes: np.ndarray) -> list[int]:
    """Take the quotes off the quoted cells, in place. Returns the cells that are broken."""
    text = np.frombuffer(buffer, np.uint8)
    quoted = np.flatnonzero(text[starts] == _QUOTE)
    starts[quoted] += 1
    closers = _past_spaces(text, ends[quoted] - 1, -1)
    is_closed = (text.take(closers) == _QUOTE) & (closers >= starts[quoted])
    ends[quoted] = closers + ~is_closed
    broken = quoted[~is_closed].tolist()
    if broken or len(quotes) > 2 * len(quoted):
        for cell in quoted[
            np.searchsorted(quotes, closers) > np.searchsorted(quotes, starts[quoted])
        ].tolist():
            start, end = starts.item(cell), ends.item(cell)
            plain = buffer[start:end].replace(b'""', b'"')
            broken += [cell] * (plain.count(b'"') != end - start - len(plain))
            buffer[start : start + len(plain)] = plain
            ends[cell] = start + len(plain)
    return broken


def _are_inside_quotes(
    places: np.ndarray, text: np.ndarray, separator: int, quotes: np.ndarray
) -> np.ndarray:
    """Only a run of an odd number of quotes counts. It closes a quoted cell if one is open.

    Otherwise it opens one if it stands at a cell's start. So after any other run, no cell is open.
    """
    runs = quotes
    if (np.diff(quotes) == 1).any():
        firsts = np.flatnonzero(np.diff(quotes, prepend=-2) > 1)
        runs = quotes[firsts[np.diff(firsts, append=len(quotes)) & 1 == 1]]
    before = text.take(runs - 1 if separator == _SPACE else _past_spaces(text, runs - 1, -1))
    may_open = (before == separator) | (before == _NEWLINE)
    count = np.cumsum(may_open)
    is_open = (count - np.maximum.accumulate(count * ~may_open)) & 1 == 1
    return np.append(False, is_open).take(np.searchsorted(runs, places))


def _past_spaces(text: np.ndarray, places: np.ndarray, step: int) -> np.ndarray:
    """Move each of the places on, until it holds no space."""
    moving = np.flatnonzero(text.take(places) == _SPACE)
    while len(moving):
        places[moving] += step
        moving = moving[text[places[moving]] == _SPACE]
    return places
