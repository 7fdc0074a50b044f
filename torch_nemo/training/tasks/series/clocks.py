"""Find the columns that tell a series' time, and read them as one."""

import re
from collections.abc import Collection, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from torch_nemo.training.readers.tables import dates
from torch_nemo.training.readers.tables.cells import key
from torch_nemo.training.readers.tables.columns import first_values, holds_numbers, written_numbers
from torch_nemo.training.readers.tables.date_forms import MONTHS
from torch_nemo.training.readers.tables.dates import DAY, Times
from torch_nemo.training.readers.tables.table import Table
from torch_nemo.training.schema import Column

#: What each of a time's columns holds, from the coarsest on: a plain ``number``; a ``date``, ``clock`` or
#: ``duration`` as written; or a key of one of the tables below.
Parts = dict[str, str]
#: The rows of each recording, by its name.
Groups = dict[str, np.ndarray]

_UNIT_SUFFIX = r"([ _.(\[/]+(s|ms|sec|min|h|utc)[)\]]?)?"
#: A column with such a name is the time, and it is an error if it goes back.
_TIME_NAME = re.compile(rf"(elapsed|(elapsed[ _.]?)?(t|time|timestamp|seconds|secs?)){_UNIT_SUFFIX}")
#: A column with such a name is the time if it behaves like one.
_TIME_WORD = re.compile(
    r"time|elapsed|stamp|date|clock|epoch|unix|millis|micros|zeit|temps|tiempo|tempo|datum|fecha"
    r"|^(t|ts|ms)($|[ _.(\[])|^(year|day|hour|minute|second)s?$"
)
_PART_NAMES = {
    "year": r"#?(year|yr|yy|yyyy|jahr)",
    "month": r"month|mon|mo|mm|monat",
    "day": r"day|dd|dy|tag|doy|day.?of.?(year|month)|julian.?day",
    "hour": r"hour|hr|hh|stunde",
    "minute": r"minutes?|min|mn|mi",
    "second": r"seconds?|secs?|ss",
    "millisecond": r"millis(econds?)?|msec|ms",
}
_TIME_OF_DAY = re.compile(r"time|zeit|heure|hora|hour|hhmm|^(hr|t|utc)$")
#: The seconds of each unit, and those of the next larger one.
_UNITS = {
    "share of a day": (DAY, DAY),
    "hour": (3600, DAY),
    "minute": (60, 3600),
    "second": (1, 60),
    "millisecond": (1e-3, 1),
    "minute of the day": (60, DAY),
    "second of the day": (1, DAY),
}
#: Numbers whose digits are a time of day, with the factor that makes them ``hhmmss``.
_SHORT_CLOCKS = {"hhmm": 100, "hhmmss": 1}
#: Numbers whose digits are a date, with the factor and the addition that give it its day and its century.
_SHORT_DATES = {
    "yyyymm": (100, 1),
    "yymmdd": (1, 20e6),
    "yymmddhh": (1, 20e8),
    "yymmddhhmm": (1, 20e10),
    "yymmddhhmmss": (1, 20e12),
}
_DURATION_UNITS = {"ms": 1e-3, "s": 1, "sec": 1, "min": 60, "h": 3600, "hr": 3600, "day": DAY}
_DURATION = re.compile(rf"(-?\d+(?:\.\d*)?(?:e[+-]?\d+)?) ?({'|'.join(_DURATION_UNITS)})s?")
_CALENDAR = {"year": 2200, "month": 12, "day": 366}
_WITHIN_A_DAY = ("share of a day", "hour", "hhmm", "hhmmss", "minute of the day", "second of the day")
#: A count may start again this often, as when it overflows.
_RESTARTS = 2


class Motion(NamedTuple):
    """How a column goes from row to row within the recordings."""

    steps: np.ndarray
    #: How many steps stand still, and how many go against the others' direction.
    still: int
    against: int

    @classmethod
    def of(cls, values: np.ndarray, groups: Groups) -> "Motion":
        with np.errstate(invalid="ignore"):
            each = [values] if len(groups) == 1 else [values[rows] for rows in groups.values()]
            steps = np.concatenate(list(map(np.diff, each)))
        steps = steps[np.isfinite(steps)]
        up, down = int(np.count_nonzero(steps > 0)), int(np.count_nonzero(steps < 0))
        return cls(steps, len(steps) - up - down, min(up, down))

    @property
    def moves(self) -> int:
        return len(self.steps) - self.still

    @property
    def is_erratic(self) -> bool:
        return 4 * self.against >= self.moves

    @property
    def is_coarse(self) -> bool:
        return 10 * self.still > len(self.steps)

    @property
    def keeps_on(self) -> bool:
        """Whether it goes one way, but for a restart or two."""
        return self.against <= _RESTARTS and not self.is_erratic


def read_clock(table: Table, parts: Parts, trained: Column | None = None) -> Times:
    """The time that the columns tell together. It is not finite where one of them is missing or wrong."""
    found = {unit: read_part(table, name, unit, trained) for name, unit in parts.items()}
    calendar = {unit: found.pop(unit).seconds for unit in _CALENDAR if unit in found}
    whole, *finer = ([_calendar(**calendar)] if calendar else []) + list(found.values())
    for times in finer:
        # A spreadsheet or a database may have put a dummy date before a time of day.
        dummy = np.fmin.reduce(times.local) // DAY * DAY if times.period > DAY else 0
        whole = whole._replace(
            seconds=whole.seconds + (times.seconds - dummy), zones=np.fmax(whole.zones, times.zones)
        )
    return whole


def read_part(table: Table, name: str, unit: str, trained: Column | None = None) -> Times:
    """One column in seconds; or as it is, if it holds a plain number, a year, a month or a day."""
    if unit in ("date", "clock"):
        own = trained if trained and key(trained.name) == key(name) else None
        return dates.read_times(table, name, own, is_log=True)
    if unit == "duration" or (unit == "month" and not holds_numbers(table, name)):
        texts, codes = table.cells(name).distinct()
        return Times(np.array(list(map(_month if unit == "month" else _duration, texts)))[codes])
    values = written_numbers(table, name)
    if unit in _UNITS:
        size, period = _UNITS[unit]
        seconds = size * values
        return Times(np.where((seconds < 0) | (seconds > period), np.inf, seconds), period=period)
    if unit in _SHORT_DATES:
        factor, rest = _SHORT_DATES[unit]
        found = dates.compact_seconds(factor * values + rest)
        return Times(np.full(len(values), np.inf) if found is None else found)
    if unit in _SHORT_CLOCKS:
        with np.errstate(invalid="ignore"):
            return Times(dates.clock_seconds(*dates.digit_pairs(_SHORT_CLOCKS[unit] * values)), period=DAY)
    return Times(values)


def _month(text: str) -> float:
    return MONTHS.index(key(text)[:3]) + 1 if key(text)[:3] in MONTHS else np.inf


def _duration(text: str) -> float:
    """The seconds of a text such as ``0.5 sec``."""
    parts = _DURATION.fullmatch(text.strip())
    return float(parts[1]) * _DURATION_UNITS[parts[2]] if parts else np.inf


def _calendar(
    year: np.ndarray | None = None, month: np.ndarray | None = None, day: np.ndarray | None = None
) -> Times:
    """With no month, the days are those of the year. With no year, they are put into one."""
    one = np.array(1)
    month, day = one if month is None else month, one if day is None else day
    if year is not None:
        return Times(dates.calendar_seconds(year, month, one) + (day - 1) * DAY)
    is_leap = int(((month == 2) & (day == 29) | (day == 366)).any())
    return _calendar(np.array(2001 - is_leap), month, day)._replace(period=(365 + is_leap) * DAY)


def find_clocks(table: Table, names: list[str], groups: Groups, given: str | None) -> list[Parts]:
    """The ways in which these columns tell the time, with the best first. That has the ``given`` column."""
    ranked = []
    for parts in _candidates(table, names, groups, given):
        name, *others = parts
        times = read_clock(table, parts)
        motion = Motion.of(times.seconds, groups)
        is_dated = parts[name] in ("date", "clock") or (parts[name] == "year" and bool(others))
        # A capital T that goes up and down is a temperature.
        is_sure = is_dated or (_TIME_NAME.fullmatch(key(name)) and not re.match(r"T\b", name))
        back = motion.steps[motion.steps < 0]
        is_cyclic = (others or times.period == DAY) and (back < -times.period / 2).all()
        if (
            given in parts
            or (motion.moves and is_sure)
            or (not motion.is_coarse and (motion.keeps_on or is_cyclic))
        ):
            is_poor = motion.is_erratic, motion.is_coarse, not (is_dated or motion.keeps_on)
            ranked.append(((given not in parts, *is_poor, not is_sure), parts))
    return [parts for _, parts in sorted(ranked, key=lambda each: each[0])]


def _candidates(table: Table, names: list[str], groups: Groups, given: str | None) -> Iterator[Parts]:
    """Each column that may be the time, with the finer ones that belong to it. The dates come first."""
    alone = {name: _unit_alone(table, name, groups) for name in names}
    joined: set[str] = set()
    for unit in ("date", *_CALENDAR, "clock", "hour", "minute"):
        written = (name for name in names if alone[name] == unit)
        for name in _named_as(table, names, unit) if unit in _PART_NAMES else written:
            if name in joined:
                continue
            free = [other for other in names if other != name and other not in joined]
            parts = _with_finer_parts(table, {name: unit}, free, groups)
            if len(parts) > 1 or unit == alone[name]:
                joined.update(parts)
                yield parts
    for name in names:
        if name not in joined and (alone[name] or name == given):
            yield {name: alone[name] or ("number" if holds_numbers(table, name) else "date")}


def _unit_alone(table: Table, name: str, groups: Groups) -> str | None:
    """What a column holds, if it may be the time by itself."""
    is_named = _TIME_WORD.search(key(name)) or _TIME_NAME.fullmatch(key(name))
    if not holds_numbers(table, name):
        if dates.holds_written_dates(table, name):
            return "clock" if read_part(table, name, "date").period <= DAY else "date"
        firsts = first_values(table, name, 3)
        return "duration" if is_named and firsts and np.isfinite(list(map(_duration, firsts))).all() else None
    values = written_numbers(table, name)
    if dates.compact_seconds(values[:1000]) is not None and dates.compact_seconds(values) is not None:
        motion = Motion.of(values, groups)
        return "date" if is_named or (motion.keeps_on and not (motion.steps % 1).any()) else None
    if not is_named:
        return None
    if re.search("date|datum|fecha", key(name)) and dates.holds_dates(table, name):
        return "date"
    units = ("number", *_SHORT_CLOCKS, *_SHORT_DATES) if (values == values.round()).any() else ("number",)
    return _most_even(table, [{name: unit} for unit in units], groups, {name: "number"})[name]


def _named_as(table: Table, names: Collection[str], unit: str) -> Iterator[str]:
    """The columns that are named after a unit of time, and whose first values can be of that unit."""
    for name in names:
        if re.fullmatch(_PART_NAMES[unit], key(name)) and first_values(table, name, 1):
            values = read_part(table, name, unit).seconds[:1000]
            fits = np.isfinite(values) & (values >= 0) & (values <= _CALENDAR.get(unit, np.inf))
            if fits.mean() > 0.9:
                yield name


def _with_finer_parts(table: Table, parts: Parts, free: list[str], groups: Groups) -> Parts:
    """Add the month to a year, the time of day to a date, and so on, while each column fits the last."""
    for unit, after in (("month", ["year"]), ("day", ["year", "month"])):
        if _finest(parts) in after and (name := next(_named_as(table, free, unit), None)):
            parts = parts | {name: unit}
    if _finest(parts) in ("date", "day") and _is_in_whole(DAY, read_clock(table, parts)):
        parts = _with_time_of_day(table, parts, [name for name in free if name not in parts], groups)
    for unit in ("minute", "second", "millisecond"):
        for name in _named_as(table, [name for name in free if name not in parts], unit):
            if (
                _finest(parts) not in (unit, *_CALENDAR)
                and _is_in_whole(_UNITS[unit][1], read_clock(table, parts))
                and _refines(table, parts | {name: unit}, groups)
            ):
                parts = parts | {name: unit}
    return parts


def _with_time_of_day(table: Table, parts: Parts, free: list[str], groups: Groups) -> Parts:
    """Add a column that is written as a clock, or else the numbers that give the most even steps."""
    for name in free:
        if dates.holds_written_dates(table, name):
            times = read_part(table, name, "date")
            days = np.fmax.reduce(times.local) // DAY - np.fmin.reduce(times.local) // DAY
            if times.period <= DAY or (days == 0 and Motion.of(times.seconds, groups).moves):
                return parts | {name: "clock"}
    names = [name for name in free if _TIME_OF_DAY.search(key(name)) and holds_numbers(table, name)]
    options = (parts | {name: unit} for name in names for unit in _WITHIN_A_DAY)
    return _most_even(table, (each for each in options if _refines(table, each, groups)), groups, parts)


def _finest(parts: Parts) -> str:
    return list(parts.values())[-1]


def _is_in_whole(seconds: float, times: Times) -> bool:
    return not (np.nan_to_num(times.local, posinf=0) % seconds).any()


def _refines(table: Table, parts: Parts, groups: Groups) -> bool:
    """Whether the last column orders the rows that the others leave equal, and starts again with them."""
    *coarser, (name, unit) = parts.items()
    own = Motion.of(read_part(table, name, unit).seconds, groups)
    before, after = (Motion.of(read_clock(table, each).seconds, groups) for each in (dict(coarser), parts))
    if not before.still or len(after.steps) < 0.9 * len(before.steps):
        return False
    is_elapsed = before.moves > 0 and not own.against and not own.is_coarse
    return not is_elapsed and not (after.moves and after.is_erratic)


def _most_even(table: Table, options: Iterable[Parts], groups: Groups, otherwise: Parts) -> Parts:
    """Of the readings that all the numbers of their last column allow, the first with the most even steps."""
    best, least = otherwise, np.inf
    for parts in options:
        times, is_number = read_clock(table, parts), np.isfinite(written_numbers(table, list(parts)[-1]))
        if (np.isinf(times.seconds) & is_number).any():
            continue
        steps = Motion.of(times.seconds, groups).steps
        uneven = dates.count_uneven(steps % DAY if times.period == DAY else steps)
        if uneven < least:
            best, least = parts, uneven
        if not least:
            break
    return best
