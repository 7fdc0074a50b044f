"""What commands and scripts put out: text in any encoding, tables, and files that overwrite nothing."""

import codecs
import io
import itertools
import os
import sys
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import TextIO

# For an output whose encoding lacks them. Any other character that it lacks is written as an escape.
SPELLINGS = {
    "α": "alpha",
    "γ": "gamma",
    "ε": "epsilon",
    "η": "eta",
    "μ": "mu",
    "ℓ": "l",
    "∞": "inf",
    "×": "x",
    "−": "-",
    "–": "-",
    "±": "+/-",
    "≤": "<=",
    "≥": ">=",
    "‖": "||",
    "²": "^2",
    "…": "...",
}
_SPELL = "torch_nemo.spell"


def _spell(error: UnicodeError) -> tuple[str | bytes, int]:
    """The codecs' error handler, for one character at a time."""
    if not isinstance(error, UnicodeEncodeError):
        raise error
    character = error.object[error.start]
    if "\udc80" <= character <= "\udcff":  # A byte of a file's name that the locale could not decode.
        return character.encode("ascii", "surrogateescape"), error.start + 1
    escape = character.encode("ascii", "backslashreplace").decode()
    return SPELLINGS.get(character, escape), error.start + 1


codecs.register_error(_SPELL, _spell)


def is_unicode(stream: TextIO) -> bool:
    """Whether the stream can take every character."""
    return codecs.lookup(_encoding(stream)).name.startswith("utf")


def _encoding(stream: TextIO) -> str:
    return getattr(stream, "encoding", None) or "utf-8"


@contextmanager
def tolerant_streams() -> Iterator[None]:
    """Let the standard output and error spell out what their encoding lacks, instead of failing."""
    with ExitStack() as undo:
        for stream in (sys.stdout, sys.stderr):
            if isinstance(stream, io.TextIOWrapper):
                undo.callback(stream.reconfigure, errors=stream.errors)
                stream.reconfigure(errors=_SPELL)
        yield


def free_stem(folder: Path, name: str) -> Path:
    """``folder/name``, or ``folder/name_2`` and so on if a file has that stem already."""
    try:
        os.fsencode(name)
    except UnicodeEncodeError:  # The locale lacks a letter, so the file gets the name's UTF-8 bytes.
        name = os.fsdecode(name.encode())
    folder.mkdir(parents=True, exist_ok=True)
    taken = {path.stem for path in folder.iterdir()}
    names = itertools.chain([name], (f"{name}_{number}" for number in itertools.count(2)))
    return folder / next(candidate for candidate in names if candidate not in taken)


def print_table(header: Sequence[object], rows: Sequence[Sequence[object]]) -> None:
    """An aligned table that is also Markdown."""
    titles, *body = ([_printable(str(cell)) for cell in row] for row in (header, *rows))
    widths = [max(map(len, column)) for column in zip(titles, *body, strict=True)]
    for row in (titles, ["-" * width for width in widths], *body):
        print("|", " | ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)), "|")
    print(flush=True)


def _printable(text: str) -> str:
    encoding = _encoding(sys.stdout)
    return text.encode(encoding, _SPELL).decode(encoding, "backslashreplace")
