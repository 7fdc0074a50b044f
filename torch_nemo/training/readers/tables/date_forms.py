"""The ways in which dates and times are written, and the numbers in a column of them.

Cells that differ only in their digits have one form. So one of them is matched, and the digits of all the
others are read from the same places.
"""

import itertools
import re
from collections import Counter, defaultdict
from dataclasses import replace

import numpy as np

from torch_nemo.training.readers.tables.cells import NO_NUMBER, key, tidy
from torch_nemo.training.readers.tables.column_text import ColumnText

MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")

#: Numbers by the names of the patterns' groups, with NaN in the rows that lack one. ``one``, ``other``,
#: ``third`` and ``loose`` are those whose meaning is in doubt. ``clock`` and ``zone`` are in seconds, and
#: ``clock`` is infinite for a cell that is no time, or not of the column's kind.
Fields = dict[str, np.ndarray]

_WEEKDAY = r"((mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? )?"
_MONTH = rf"(?P<name>{'|'.join(MONTHS)})[a-z]*\.?"
#: With no year beside it, only a month's own name will do, and not such a word as Market.
_ENDINGS = r"(uary|ruary|ch|il|e|y|ust|t|tember|ober|ember)?"
_MONTH_ALONE = rf"(?P<name>{'|'.join(MONTHS)}){_ENDINGS}\.?"
_DAY = r"(?P<day>\d\d?)(st|nd|rd|th|\.)?"
_YEAR = r"(?P<year>\d{4})"
_HALF = r"(?P<half>[ap])\.?m\.?"
_FRACTION = r"([.,:](?P<fraction>\d+))?"
_LABEL = r"[a-z]{2,3}t|mes?z|msk|\[?[a-z]+/[a-z_/]+\]?"
_ZONE = (
    r" ?(?P<utc>z|utc|gmt)? ?((?P<sign>[+-])(?P<zone_hours>\d\d?):?(?P<zone_minutes>\d\d)?)?"
    rf" ?(?P<label>{_LABEL})?( \(.*\))?"
)
#: A zone's name does not tell its offset, but only differences matter: summer time is an hour ahead.
_SUMMER = re.compile(r".+dt|[cemw]est|mesz|bst")
_CLOCK = (
    r"(?P<hour>\d{1,5}):(?P<minute>\d\d|\d(?=:))"
    rf"(:(?P<second>\d\d?){_FRACTION})? ?({_HALF})?{_ZONE}"
)
#: Only a date before it shows that this is a time of day.
_BARE_CLOCK = (
    r"(?P<hour>\d\d?)([-._h]?(?P<minute>\d\d)"
    rf"([-._]?(?P<second>\d\d){_FRACTION})?)? ?({_HALF})?{_ZONE}"
)
_DATES = (
    rf"{_YEAR}([-/_年]|\. ?)(?P<month>\d\d?)([-/_月]|\. ?)(?P<day>\d\d?)[.日]?",
    r"(?P<one>\d\d?)(?P<mark>[-/.])(?P<other>\d\d?)(?P=mark)(?P<third>\d{4}|\d\d)",
    rf"{_DAY}[-/ ]?{_MONTH},?[-/ ]?(?P<year>\d{{4}}|\d\d)",
    rf"{_MONTH}[-/ ]{_DAY},?[-/ ]{_YEAR}",
    rf"{_YEAR}[-/ ]{_MONTH}[-/ ]{_DAY}",
)
_COMPACT_DATE = r"(?P<year>(19|20)\d\d)(?P<month>\d\d)(?P<day>\d\d)"
_YEARLESS_DATES = (rf"{_MONTH}[- ]{_DAY}", rf"{_DAY}[- ]{_MONTH}", r"(?P<one>\d\d?)[-/.](?P<other>\d\d?)\.?")
_THEN = r"(, | at | - |[ t_:,-])"
_FORMS = [
    re.compile(_WEEKDAY + form)
    for form in (
        *(rf"{date}( (utc|{_LABEL}))?" for date in _DATES),
        *(rf"{date}(, | at | ){_CLOCK}" for date in _YEARLESS_DATES),
        *(date + _THEN + _CLOCK for date in _DATES),
        *(rf"{date}[ t_]{_BARE_CLOCK}" for date in _DATES),
        *(rf"{_CLOCK},? {date}" for date in _DATES),
        rf"{_COMPACT_DATE}{_THEN}{_CLOCK}",
        rf"{_COMPACT_DATE}[ t_](?=\d{{4}}){_BARE_CLOCK}",
        rf"{_MONTH} {_DAY} {_CLOCK} {_YEAR}",
        r"(?P<year>(19|20)\d\d)[-/](?P<month>\d\d)",
        rf"{_MONTH},?[- ]({_YEAR}|(?P<loose>\d\d))",
        rf"{_MONTH_ALONE}[- ](?P<loose>\d)",
        rf"{_DAY}[- ]{_MONTH_ALONE}",
        rf"((?P<days>\d+) days?,? )?{_CLOCK}",
        r"(?P<minute>\d\d?):(?P<second>\d\d)[.,](?P<fraction>\d+)",
    )
]
_DATE_FIELDS = ("year", "month", "day", "one", "other", "third", "loose")
_SECONDS = {"days": 86_400, "hour": 3600, "minute": 60, "second": 1}
_NO_DIGITS = bytes.maketrans(b"123456789", b"0" * 9)


def form_of(text: str) -> re.Match[str] | None:
    text = tidy(text).casefold()
    return next(filter(None, (form.fullmatch(text) for form in _FORMS)), None)


def read_fields(cells: ColumnText) -> Fields:
    """The numbers in a column of dates or times. A cell that holds no value has none."""
    shapes, codes = replace(cells, buffer=cells.buffer.translate(_NO_DIGITS)).distinct()
    rows_of_each = np.split(codes.argsort(kind="stable"), np.bincount(codes).cumsum()[:-1])
    forms = [
        (form_of(cells.cell(rows[0])), shape, rows)
        for shape, rows in zip(shapes, rows_of_each, strict=False)
        if key(shape) not in NO_NUMBER
    ]
    kinds: Counter[str] = Counter()
    for form, _, rows in forms:
        kinds[_kind(form)] += len(rows) if form else 0
    fields: Fields = defaultdict(lambda: np.full(len(cells), np.nan))
    for form, shape, rows in forms:
        if form is None or _kind(form) != kinds.most_common(1)[0][0]:
            fields["clock"][rows] = np.inf
            continue
        for name, values in _fields(form, _digits(cells.rows(rows), shape)).items():
            fields[name][rows] = values
    return {"clock": fields["clock"], **fields}


def _kind(form: re.Match[str] | None) -> str:
    """How much of a date the form has. All cells of a column must agree in that."""
    written = form.groupdict() if form else {}
    if written.get("year") or written.get("third"):
        return "date"
    return "no year" if written.get("name") or written.get("one") else "no date"


def _digits(cells: ColumnText, shape: str) -> list[np.ndarray]:
    """The first digit of each cell, then the second, and so on. A digit beyond ASCII is part of the shape."""
    text, starts = np.frombuffer(cells.buffer, np.uint8), cells.starts.astype(np.intp)
    places = itertools.accumulate((len(letter.encode()) for letter in shape), initial=0)
    return [
        text[place:].take(starts) - np.uint8(ord("0")) if letter == "0" else np.array(int(letter))
        for letter, place in zip(shape, places, strict=False)
        if letter.isdecimal()
    ]


def _fields(form: re.Match[str], digits: list[np.ndarray]) -> Fields:
    """The numbers of the cells that have this form."""
    written = {name: text for name, text in form.groupdict().items() if text}
    numbers: Fields = defaultdict(lambda: np.zeros(()))
    for name in (name for name, text in written.items() if text.isdecimal()):
        first = sum(map(str.isdecimal, form.string[: form.start(name)]))
        numbers[name] = digits[first].astype(float)
        for digit in digits[first + 1 : first + len(written[name])]:
            numbers[name] = 10 * numbers[name] + digit
    fields = {name: numbers[name] for name in _DATE_FIELDS if name in written}
    if "name" in written:
        fields["month"] = np.array(MONTHS.index(written["name"]) + 1)
    if "half" in written:
        numbers["hour"] = numbers["hour"] % 12 + 12 * (written["half"] == "p")
    clock = numbers["fraction"] / 10.0 ** len(written.get("fraction", ""))
    clock = clock + sum(numbers[name] * seconds for name, seconds in _SECONDS.items())
    is_wrong = (numbers["minute"] > 59) | (numbers["second"] > 60) | (bool(fields) & (clock > 86_400))
    fields["clock"] = np.where(is_wrong, np.inf, clock)
    if "sign" in written or "utc" in written:
        zone = 3600 * numbers["zone_hours"] + 60 * numbers["zone_minutes"]
        fields["zone"] = -zone if written.get("sign") == "-" else zone
    elif _SUMMER.fullmatch(written.get("label", "")):
        fields["zone"] = np.array(3600)
    return fields
