"""Read a column as dates or times, and turn those into their places in the year, week and day."""

import datetime
import re
import warnings
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from torch_nemo.training.readers.tables.cells import NO_NUMBER, key, tidy
from torch_nemo.training.readers.tables.columns import first_values, holds_numbers, parsed_numbers
from torch_nemo.training.readers.tables.table import Table, warn

DAY = 86_400.0
_YEAR = 365.2425 * DAY
_EPOCH = datetime.date(1970, 1, 1).toordinal()
#: A spreadsheet counts days from the end of 1899, and this is its number for 1 January 1970.
_SPREADSHEET_EPOCH = 25_569

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_MONTH = rf"(?P<name>{'|'.join(_MONTHS)})[a-z]*\.?"
_CLOCK = (
    r"(?P<hour>\d\d?):(?P<minute>\d\d)(:(?P<second>\d\d([.,]\d+)?))? ?(?P<half>[ap]m)?"
    r" ?(z|utc|gmt|(?P<zone>[+-]\d\d):?(?P<zone_minutes>\d\d)?)?"
)
_DATES = (
    r"(?P<year>\d{4})[-/.](?P<month>\d\d?)[-/.](?P<day>\d\d?)",
    r"(?P<year>(19|20)\d\d)[-/](?P<month>\d\d)",
    r"(?P<one>\d\d?)(?P<mark>[-/.])(?P<other>\d\d?)(?P=mark)(?P<year>\d{4}|\d\d)",
    rf"((?P<day>\d\d?)(st|nd|rd|th|\.)?[- ])?{_MONTH},?[- ](?P<year>\d{{4}}|\d\d)",
    rf"{_MONTH} (?P<day>\d\d?)(st|nd|rd|th)?,? (?P<year>\d{{4}})",
)
_FORMS = [re.compile(rf"((mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?{date}(,?[ t]{_CLOCK})?") for date in _DATES]
_FORMS.append(re.compile(_CLOCK))
_ISO = re.compile(r"\d{4}-\d\d-\d\d([ T][\d:.]+)?")
_DATE_NAME = re.compile(
    r"date|datum|data$|fecha|time|stamp|when|day$|^ts$|_at$|_on$|born|birth$"
    r"|^(joined|created|updated|modified|hired|started|ended|posted|opened|closed|since|due)$"
)


class Times(NamedTuple):
    #: Seconds after 1970, with NaN where a value is missing.
    seconds: np.ndarray
    #: Whether 01/02/2024 was taken to be in February; None if no date has that form.
    day_first: bool | None = None


def holds_written_dates(table: Table, name: str) -> bool:
    """Whether nearly all of the column's first values are dates or times of day, written as such."""
    values = first_values(table, name)[:100]
    return sum(_parts(text) is not None for text in values) > 0.8 * len(values)


def holds_dates(table: Table, name: str) -> bool:
    """Whether the column has written dates, or is named like a date and has numbers that can be dates."""
    if holds_numbers(table, name):
        return bool(_DATE_NAME.search(key(name))) and _from_numbers(parsed_numbers(table, name)) is not None
    return holds_written_dates(table, name)


def read_times(table: Table, name: str, day_first: bool | None = None) -> Times:
    """The column as times. ``day_first`` is the order in training, for a file that does not show its own."""
    if ("times", key(name)) not in table.parsed:
        table.parsed["times", key(name)] = _read(table, name, day_first)
    return table.parsed["times", key(name)]


def _read(table: Table, name: str, day_first: bool | None) -> Times:
    if holds_numbers(table, name) and (seconds := _from_numbers(parsed_numbers(table, name))) is not None:
        return Times(seconds)
    if (seconds := _from_iso(list(table.cells(name)))) is not None:
        return Times(seconds)
    texts, codes = table.cells(name).distinct()
    parts = {text: _parts(text) for text in texts if key(text) not in NO_NUMBER}
    day_first = _day_first(
        table, name, [each for each in parts.values() if each and "one" in each], day_first
    )
    known = {text: _seconds(each, day_first) for text, each in parts.items()}
    seconds = np.array([known.get(text, np.nan) for text in texts])[codes]
    if len(wrong := np.flatnonzero(np.isinf(seconds))):
        raise ValueError(
            f"{table.place(name, wrong[0])}: {table.cell(name, wrong[0])!r} is not a date or a time, such as "
            "2024-01-31 13:45. Correct or empty the cell"
        )
    return Times(seconds, day_first)


def _from_numbers(values: np.ndarray) -> np.ndarray | None:
    """The seconds that a spreadsheet's serial numbers, numbers like 20240131, or Unix times stand for."""
    known = values[~np.isnan(values)]
    if not len(known):
        return None
    least, most = known.min(), known.max()
    if least >= 7_000 and most <= 75_000:
        return (values - _SPREADSHEET_EPOCH) * DAY
    if least >= 1900_01_01 and most <= 2100_01_01:
        texts = ("" if np.isnan(value) else f"{value:.0f}" for value in values)
        return _from_iso([text and f"{text[:4]}-{text[4:6]}-{text[6:]}" for text in texts])
    return next(
        (values / unit for unit in (1, 1e3, 1e6, 1e9) if 3e8 < least / unit <= most / unit < 4e9), None
    )


def _from_iso(texts: Sequence[str]) -> np.ndarray | None:
    """The quick way, for dates that are all in the ISO form with no time zone."""
    if not _ISO.fullmatch(next(filter(None, texts), "")):
        return None
    with suppress(ValueError, Warning), warnings.catch_warnings():
        warnings.simplefilter("error")
        times = np.array(texts, "datetime64[us]")
        if not (times < np.datetime64("1000")).any():  # NumPy takes a stray number for a year.
            return np.where(np.isnat(times), np.nan, times.astype(np.int64) / 1e6)
    return None


def _parts(text: str) -> dict[str, str] | None:
    text = tidy(text).casefold()
    match = next(filter(None, (form.fullmatch(text) for form in _FORMS)), None)
    return match and {name: part for name, part in match.groupdict().items() if part}


def _day_first(table: Table, name: str, dates: list[dict[str, str]], trained: bool | None) -> bool | None:
    """The order that the user names, or that the dates show, or that of training, or else a guess."""
    if not dates:
        return None
    if table.dialect.date_order != "auto":
        return table.dialect.date_order == "day_first"
    ones, others = ({int(date[part]) for date in dates} for part in ("one", "other"))
    if max(ones) > 12 or max(others) > 12:
        return max(ones) > 12
    if trained is not None or dates[0]["mark"] == ".":
        return trained is not False
    guess = len(ones) < len(others)  # Monthly dates keep their day.
    warn(
        f"{table.path}: the dates in the column {name!r} do not show whether the day or the month comes "
        f"first, and the {'day' if guess else 'month'} is assumed. Pass --data.date_order day_first or "
        "month_first"
    )
    return guess


def _seconds(parts: dict[str, str] | None, day_first: bool | None) -> float:
    """The time that the parts of a date name; infinity if they name none."""
    if parts is None:
        return np.inf
    hour = int(parts.get("hour", 0))
    if "half" in parts:
        hour = hour % 12 + 12 * (parts["half"] == "pm")
    zone = int(parts.get("zone", "+0")[0] + "1") * (
        abs(int(parts.get("zone", 0))) * 60 + int(parts.get("zone_minutes", 0))
    )
    clock = (hour * 60 + int(parts.get("minute", 0)) - zone) * 60
    clock_seconds = clock + float(parts.get("second", "0").replace(",", "."))
    if "year" not in parts:
        return clock_seconds
    year = int(parts["year"])
    if year < 100:
        year += 1900 if year >= 69 else 2000
    if "one" in parts:
        day, month = (int(parts[part]) for part in (("one", "other") if day_first else ("other", "one")))
    else:
        day = int(parts.get("day", 1))
        month = _MONTHS.index(parts["name"]) + 1 if "name" in parts else int(parts["month"])
    try:
        return (datetime.date(year, month, day).toordinal() - _EPOCH) * DAY + clock_seconds
    except ValueError:
        return np.inf


def useful_cycles(seconds: np.ndarray) -> list[str]:
    """The cycles that these times go round, and within which they differ."""
    span, days = np.ptp(seconds), np.unique(seconds // DAY)
    close_days = len(days) > 7 and np.median(np.diff(days)) < 28
    found = {
        "year": span >= _YEAR / 2,
        "month": span >= 60 * DAY and close_days,
        "week": close_days and len(np.unique(days % 7)) > 1,
        "day": np.ptp(seconds % DAY) > 3600,
    }
    return [cycle for cycle, useful in found.items() if useful]


def cycle_inputs(seconds: np.ndarray, cycle: str) -> np.ndarray:
    """``(rows, inputs)``: a 1 for the weekday, from Monday on; or sines and cosines of a cycle's phase."""
    if cycle == "week":
        return ((seconds // DAY + 3) % 7)[:, None] == np.arange(7)
    if cycle == "month":
        days = (seconds // DAY).astype("datetime64[D]")
        turns = ((days - days.astype("datetime64[M]")).astype(float) / 31)[:, None]
    else:
        turns = (seconds / (_YEAR if cycle == "year" else DAY))[:, None] * [1, 2]
    return np.hstack([np.sin(2 * np.pi * turns), np.cos(2 * np.pi * turns)])
