"""What commands and scripts put out: tables, and files that overwrite nothing."""

import itertools
from collections.abc import Sequence
from pathlib import Path


def free_stem(folder: Path, name: str) -> Path:
    """``folder/name``, or ``folder/name_2`` and so on if a file has that stem already."""
    folder.mkdir(parents=True, exist_ok=True)
    taken = {path.stem for path in folder.iterdir()}
    names = itertools.chain([name], (f"{name}_{number}" for number in itertools.count(2)))
    return folder / next(candidate for candidate in names if candidate not in taken)


def print_table(header: Sequence[object], rows: Sequence[Sequence[object]]) -> None:
    """An aligned table that is also Markdown."""
    widths = [max(len(str(cell)) for cell in column) for column in zip(header, *rows, strict=True)]
    for row in (header, ["-" * width for width in widths], *rows):
        print("|", " | ".join(str(cell).ljust(width) for cell, width in zip(row, widths, strict=True)), "|")
    print(flush=True)
