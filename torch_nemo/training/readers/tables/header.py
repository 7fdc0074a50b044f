"""Find a table's separator and its header, and notice when it has none."""

import itertools
import re
from collections import Counter
from collections.abc import Collection, Sequence

from torch_nemo.training.readers.tables.cells import NO_NUMBER, fitting_marks, key, tidy
from torch_nemo.training.readers.tables.rows import Row, Text

MAX_COLUMNS = 10_000
#: The header must be among this many first rows.
HEADER_WITHIN = 100
SEPARATORS = ",;\t|"

#: NumPy and others write the header as a comment.
COMMENT_MARK = re.compile(r"^(#+|%|//) *")


def find_named(content: bytes, wanted: Collection[str]) -> tuple[Text, Row]:
    """The separator and the first row that give the most ``wanted`` names, and then the most cells."""
    keys, candidates = set(map(key, wanted)), []
    for separator in (*SEPARATORS, " "):
        text = Text(content, separator)
        for row in text.first_rows(HEADER_WITHIN):
            found = len(keys.intersection(map(key, _spellings(row.cells[: MAX_COLUMNS + 1]))))
            # Spaces separate columns only where nothing else gives as many of the names.
            candidates.append(((found, separator != " ", len(row.cells)), text, row))
        if candidates and separator == SEPARATORS[-1] and max(c[0][0] for c in candidates) == len(keys):
            break
    if not candidates:
        raise ValueError("the file is empty, or is not a table")
    (found, *_), text, header = max(candidates, key=lambda candidate: candidate[0])
    return (text, header) if found else find_first_row(content)


def _spellings(cells: list[str]) -> list[str]:
    """All the names by which a header with these cells can be found."""
    return [*cells, *numbered_apart(cells), COMMENT_MARK.sub("", cells[0])]


def numbered_apart(names: list[str]) -> list[str]:
    """A name that is repeated becomes ``name (1)``, ``name (2)`` and so on."""
    names = list(map(tidy, names))
    totals = Counter(names)
    counters = {name: itertools.count(1) for name, total in totals.items() if name and total > 1}
    return [f"{name} ({next(counters[name])})" if name in counters else name for name in names]


def find_first_row(content: bytes) -> tuple[Text, Row]:
    """The separator that splits the most rows alike, and the first row that it splits so."""
    candidates = []
    for separator in (*SEPARATORS[::-1], " "):  # A comma may be a decimal mark, so the others win a tie.
        text = Text(content, separator)
        rows = text.first_rows(HEADER_WITHIN)
        if not rows:
            continue
        ((width, count),) = Counter(len(row.cells) for row in reversed(rows)).most_common(1)
        full = (row for row in rows if len(row.cells) >= width and sum(map(bool, row.cells)) >= min(width, 2))
        first = next(full, rows[0])
        candidates.append(((width > 1, separator != " ", count), text, first))
    if not candidates:
        raise ValueError("the file is empty, or is not a table")
    _, text, first = max(candidates, key=lambda candidate: candidate[0])
    return text, first


def looks_like_data(text: Text, header: Row) -> bool:
    """Whether the supposed header is like the rows around it, and unlike a row of names."""
    others = [row.cells for row in text.first_rows(HEADER_WITHIN) if row.line != header.line]
    others = [cells for cells in others if len(cells) == len(header.cells)]
    if len(others) < 2:
        return False
    numbers, repeats = [], 0
    for name, column in zip(header.cells, zip(*others, strict=True), strict=True):
        values = [cell for cell in column if key(cell) not in NO_NUMBER]
        if not values or key(name) in NO_NUMBER:
            continue
        if all(map(fitting_marks, values)):
            if not fitting_marks(name):
                return False
            numbers.append(key(name))
        elif key(name) in map(key, values):
            repeats += 1
        elif 4 * len(set(values)) <= len(values):
            return False
    return bool(repeats > len(header.cells) / 2 or (numbers and not _count_upwards(numbers)))


def _count_upwards(names: Sequence[str]) -> bool:
    """Whether these are such names as 0, 1, 2 or 2019, 2020."""
    if len(names) < 2 or not all(name.isdecimal() for name in names):
        return False
    return all(int(b) == int(a) + 1 for a, b in itertools.pairwise(names))


def column_places(header: Row, wanted: Collection[str]) -> dict[str, int]:
    """The position of each named column, by its key."""
    if len(header.cells) > MAX_COLUMNS:
        raise ValueError(
            f"line {header.line} has {len(header.cells):,} columns; the limit is {MAX_COLUMNS:,}"
        )
    keys = [key(name) for name in header.cells]
    places = {name: place for place, name in enumerate(keys) if name}
    if absent := [name for name in wanted if key(name) not in places]:
        names = ", ".join(map(tidy, header.cells))
        found = f"The header seems to be line {header.line}, with" if header.is_written else "The columns are"
        hint = _quoting_hint(header.cells, absent)
        if any(key(f"{name} (2)") in places for name in absent):
            hint = "The header repeats that name, so add the number of the one that you mean. "
        raise ValueError(f"there is no column {', '.join(map(repr, absent))}. {hint}{found} {names}")
    for place, name in enumerate(keys):
        if name and places[name] != place:
            raise ValueError(
                f"line {header.line} names columns {place + 1} and {places[name] + 1} alike, "
                f"{header.cells[place]!r}; rename one"
            )
    return places


def _quoting_hint(names: Sequence[str], absent: Collection[str]) -> str:
    """Advice for a user whose option was split at the comma inside a column's name."""
    absent_keys = set(map(key, absent))
    for name in names:
        if "," in name and absent_keys & set(map(key, name.split(","))):
            return f"""In a list of columns, a name with a comma needs double quotes: '"{tidy(name)}"'. """
    return ""
