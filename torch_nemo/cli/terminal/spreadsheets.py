"""Write CSV files that a spreadsheet opens as they were meant."""

import csv
import re
from collections.abc import Mapping, Sequence
from itertools import chain
from pathlib import Path

_FORMULA = re.compile(r"\s*[=+\-@＝＋－＠]")
_SIGNED_NUMBER = re.compile(r"[+-](\d+([.,]\d*)?|[.,]\d+)([eE][+-]?\d+)?")


def write_csv(path: Path, columns: Mapping[str, Sequence[object]], digits: int = 8) -> None:
    """Replace ``path`` in one step. Excel needs a byte-order mark to read text beyond ASCII."""
    is_ascii = all(cell.isascii() for cell in chain(columns, *columns.values()) if isinstance(cell, str))
    path.parent.mkdir(parents=True, exist_ok=True)
    is_stream = path.is_symlink() or (path.exists() and not path.is_file())  # such as /dev/stdout
    partial = path if is_stream else path.with_name(f"{path.name}.partial")
    try:
        with partial.open(
            "w", encoding="ascii" if is_ascii else "utf-8-sig", errors="replace", newline=""
        ) as file:
            writer = csv.writer(file)
            writer.writerow(_cell(name, digits) for name in columns)
            writer.writerows(
                [_cell(value, digits) for value in row] for row in zip(*columns.values(), strict=True)
            )
        if not is_stream:
            partial.replace(path)
    finally:
        if not is_stream:
            partial.unlink(missing_ok=True)


def _cell(value: object, digits: int) -> str:
    """An apostrophe keeps a spreadsheet from running text as a formula."""
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, float):
        return f"{value:.{digits}g}"
    text = str(value)
    return f"'{text}" if _FORMULA.match(text) and not _SIGNED_NUMBER.fullmatch(text) else text
