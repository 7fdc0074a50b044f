"""Read a column as dates or times, and turn those into their places in the year, week and day."""

import re
from typing import NamedTuple

import numpy as np

from torch_nemo.training.readers.tables.cells import key
from torch_nemo.training.readers.tables.columns import (
    declared_missing,
    first_values,
    holds_numbers,
    parsed_numbers,
)
from torch_nemo.training.readers.tables.date_forms import Fields, form_of, read_fields
from torch_nemo.training.readers.tables.table import Table, warn
from torch_nemo.training.schema import Column

DAY = 86_400.0
#: A step that is within this share of the usual one is like it.
JITTER = 0.3

_YEAR = 365.2425 * DAY
#: A spreadsheet counts days from the end of 1899, and this is its number for 1 January 1970.
_SPREADSHEET_EPOCH = 25_569
#: What each reading takes the doubtful numbers of 01/02/03, or of Jan 03, to be.
_ORDERS = {
    "month_first": {"one": "month", "other": "day", "third": "year"},
    "day_first": {"one": "day", "other": "month", "third": "year"},
    "year_first": {"one": "year", "other": "month", "third": "day"},
    "hour_first": {"one": "hour", "other": "minute", "third": "second"},
    "month_year": {"loose": "year"},
    "month_day": {"loose": "day"},
}
_DATE_NAME = re.compile(
    r"date|datum|data$|fecha|time|stamp|when|day$|^ts$|_at$|_on$|born|birth$"
    r"|^(joined|created|updated|modified|hired|started|ended|posted|opened|closed|since|due)$"
)


class Times(NamedTuple):
    #: Seconds after 1970, with NaN where a value is missing.
    seconds: np.ndarray
    #: How doubtful dates were read, as a key of ``_ORDERS``; None if there were none.
    order: str | None = None
    #: How far each row's clock is ahead of UTC, in seconds, with NaN where it does not say.
    zones: np.ndarray | float = np.nan
    #: After how many seconds the times start again, if they lack the date or the year.
    period: float = np.inf

    @property
    def local(self) -> np.ndarray:
        """The seconds by the clock as it is written."""
        return self.seconds + np.nan_to_num(self.zones)


def holds_written_dates(table: Table, name: str) -> bool:
    """Whether nearly all of the column's first values are dates or times of day, written as such."""
    values = first_values(table, name, 100)
    return sum(form_of(text) is not None for text in values) > 0.8 * len(values)


def holds_dates(table: Table, name: str) -> bool:
    """Whether the column has written dates, or is named like a date and has numbers that can be dates."""
    if holds_numbers(table, name):
        return bool(_DATE_NAME.search(key(name))) and _from_numbers(parsed_numbers(table, name)) is not None
    return holds_written_dates(table, name)


def read_times(table: Table, name: str, trained: Column | None = None, is_log: bool = False) -> Times:
    """The column as times. Doubtful dates are read as those of the ``trained`` column were.

    In a log, many rows with one date are moments of that day, so the next date is likely the next day.
    """
    if ("times", key(name)) not in table.parsed:
        times = _read(table, name, trained or Column(name), is_log)
        if len(wrong := np.flatnonzero(np.isinf(times.seconds))):
            raise ValueError(
                f"{table.place(name, wrong[0])}: {table.cell(name, wrong[0])!r} is not a date or a time like "
                "the column's others, such as 2024-01-31 13:45. Correct or empty the cell"
            )
        table.parsed["times", key(name)] = times
    return table.parsed["times", key(name)]


def calendar_seconds(year: np.ndarray, month: np.ndarray, day: np.ndarray) -> np.ndarray:
    """When these days begin; infinity where there is no such day. A year may have two digits."""
    year = np.where(year < 100, year + np.where(year < 69, 2000, 1900), year)
    is_valid = (year <= 9999) & (month >= 1) & (month <= 12) & (day >= 1)
    months = np.where(is_valid, 12 * (year - 1970) + month - 1, 0).astype(int)
    least = months.min(initial=0)
    starts = np.arange(least, months.max(initial=0) + 2).astype("datetime64[M]").astype("datetime64[D]")
    first, following = (starts.astype(int).take(months + (later - least)) for later in (0, 1))
    days = first + day - 1
    return np.where(is_valid & (days < following), days * DAY, np.inf)


def clock_seconds(hour: np.ndarray, minute: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The seconds since midnight; infinity where there is no such time."""
    seconds = 3600 * hour + 60 * minute + second
    return np.where((minute < 60) & (second < 61) & (seconds >= 0) & (seconds <= DAY), seconds, np.inf)


def digit_pairs(values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For 20240131, that is 2024, 1 and 31."""
    hundreds, first = np.floor(values / 100), np.floor(values / 10_000)
    return first, hundreds - 100 * first, values - 100 * hundreds


def compact_seconds(values: np.ndarray) -> np.ndarray | None:
    """The times of numbers like 20240131 or 202401311345, if nearly all of them are such."""
    known = values[np.isfinite(values)]
    for digits in (0, 2, 4, 6, 9):  # So many may follow the day.
        if len(known) and 1900_00_00 <= known[len(known) // 2] / 10**digits <= 2100_01_01:
            with np.errstate(invalid="ignore"):
                date, clock = np.divmod(values, 10**digits)
                seconds = calendar_seconds(*digit_pairs(date))
                seconds += (
                    clock_seconds(*digit_pairs(clock * 10.0 ** (6 - digits))) if digits else clock * DAY
                )
            if np.isfinite(seconds).sum() > 0.9 * len(known):
                return np.where(np.isnan(values), np.nan, seconds)
    return None


def count_uneven(steps: np.ndarray) -> int:
    """How many of these steps are unlike the usual one."""
    moves = steps[steps != 0]
    usual = np.median(moves[:: 1 + len(moves) // 9973]) if len(moves) else 0
    return int(np.count_nonzero(np.abs(steps - usual) >= JITTER * abs(usual)))


def _read(table: Table, name: str, trained: Column, is_log: bool) -> Times:
    if holds_numbers(table, name):
        seconds = _from_numbers(parsed_numbers(table, name), trained.is_legacy)
        if seconds is not None:
            return Times(seconds)
    fields = read_fields(table.cells(name))
    if table.dialect.missing is not None:
        texts, codes = table.cells(name).distinct()
        is_missing = np.array([declared_missing(table, text) for text in texts])[codes]
        fields = {field: np.where(is_missing, np.nan, values) for field, values in fields.items()}
    if "one" not in fields and "loose" not in fields:
        return _times(fields, None)
    is_clock = "one" in fields and (fields["other"] == 0).mean() > 0.01  # No date has a 0 in the middle.
    if "one" in fields and table.dialect.date_order != "auto" and not is_clock:
        return _times(fields, table.dialect.date_order)
    return _best_reading(table, name, fields, trained.date_order, is_log)


def _from_numbers(values: np.ndarray, is_legacy: bool = False) -> np.ndarray | None:
    """The seconds that a spreadsheet's serial numbers, numbers like 20240131, or Unix times stand for."""
    known = values[np.isfinite(values)]
    if not len(known):
        return None
    least, most = known.min(), known.max()
    if least >= 7_000 and most <= 75_000:
        return (values - _SPREADSHEET_EPOCH) * DAY
    if not (is_legacy and least > 3e8) and (seconds := compact_seconds(values)) is not None:
        return seconds
    return next(
        (values / unit for unit in (1, 1e3, 1e6, 1e9) if 3e8 < least / unit <= most / unit < 4e9), None
    )


def _times(fields: Fields, order: str | None) -> Times:
    """The times that the fields name if they are read in this order, with infinity where they name none."""
    fields, clock, zones = dict(fields), fields["clock"], fields.get("zone", np.nan)
    for doubtful, meaning in _ORDERS.get(order or "", {}).items():
        if doubtful in fields:
            fields[meaning] = np.fmin(fields[doubtful], fields.get(meaning, np.nan))
    if "hour" in fields:
        seconds = clock_seconds(fields["hour"], fields["minute"], fields.get("second", clock * np.nan))
        seconds, period = np.where(clock == 0, seconds, np.inf), DAY
    elif "month" in fields:
        month, day = fields["month"], np.nan_to_num(fields.get("day", np.array(1)), nan=1)
        # Dates with no year are put into one that has a 29 February only if they do.
        is_leap = "year" not in fields and ((month == 2) & (day == 29)).any()
        seconds = calendar_seconds(fields.get("year", np.array(2001 - is_leap)), month, day) + clock
        period = np.inf if "year" in fields else (365 + is_leap) * DAY
    else:
        latest = np.fmax.reduce(clock)
        seconds, period = clock, 3600 if 3000 < latest < 3600 else DAY if latest <= DAY else np.inf
    return Times(np.where(np.isnan(clock), np.nan, seconds - np.nan_to_num(zones)), order, zones, period)


def _best_reading(table: Table, name: str, fields: Fields, trained: str | None, is_log: bool) -> Times:
    """That of training if it is possible, or else the one with the most even steps. A doubt is announced."""
    row = int(np.isnan(fields["one" if "one" in fields else "loose"]).argmin())
    text = table.cell(name, row).strip()
    readings = {order: _times(fields, order) for order in _orders_for(text, fields)}
    wrong = {order: np.isinf(times.seconds).sum() for order, times in readings.items()}
    # A reading that fails in a few rows stays in, since those may be mistakes.
    likely = [order for order in readings if wrong[order] <= min(wrong.values()) + len(table) / 10]
    if len(likely) == 1:
        return readings[likely[0]]
    moments = {order: np.unique(readings[order].seconds) for order in likely}
    moments = {order: seconds[np.isfinite(seconds)] for order, seconds in moments.items()}
    uneven = {order: count_uneven(np.diff(moments[order])) for order in likely}
    spans = {order: np.ptp(moments[order]) if len(moments[order]) else np.inf for order in likely}
    is_clock = "hour_first" in likely and (fields["other"] == 0).any()
    usual = [order for order in likely if (order == "hour_first") == is_clock]
    if "year_first" in usual and len(usual) > 1:  # Days that are taken for years span decades.
        other = min((order for order in usual if order != "year_first"), key=wrong.__getitem__)
        if spans["year_first"] > spans[other] and 2 * uneven["year_first"] >= uneven[other]:
            usual.remove("year_first")
    possible = [order for order in usual if wrong[order] == min(wrong[each] for each in usual)]
    if "hour_first" in readings and {"day_first", "month_first"} <= set(possible):
        possible.remove("month_first")  # Hardly anyone writes it so with points.
    has_days = is_log and 2 * len(moments[possible[0]]) < len(table)
    best, *others = sorted(possible, key=lambda order: (uneven[order], spans[order] if has_days else 0))
    if has_days and not uneven[best]:
        others = [order for order in others if spans[order] <= spans[best]]
    if trained in likely and not wrong[trained]:
        if 2 * uneven[best] < uneven[trained]:
            warn(
                f"{table.place(name, row)}: dates like {text!r} are read as {trained}, as in training, but "
                f"{best} gives more even steps. {_remedy(best)}"
            )
        return readings[trained]
    if others and not wrong[best] and 2 * uneven[best] >= uneven[others[0]]:
        warn(
            f"{table.place(name, row)}: dates like {text!r} can be read as {best} or as {others[0]}, and "
            f"the former is assumed. {_remedy(others[0])}"
        )
    return readings[best]


def _orders_for(text: str, fields: Fields) -> list[str]:
    """The ways to read dates like this one, with the likeliest first."""
    if "one" not in fields:
        return ["month_year", "month_day"]
    if re.search(r"\d\.\d\d?\.", text):
        return ["day_first", "month_first", "year_first", "hour_first"]
    # Monthly dates keep their day.
    keeps_one = len(np.unique(fields["one"][:1000])) < len(np.unique(fields["other"][:1000]))
    orders = ["day_first", "month_first"] if keeps_one else ["month_first", "day_first"]
    return ["year_first", *orders] if re.search(r"\d-\d\d?-", text) else [*orders, "year_first"]


def _remedy(order: str) -> str:
    return f"Pass --data.date_order {order} if that is meant" if "first" in order else "Write them in full"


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
