"""Put each recording's rows in the order of time, and work out the steps between them."""

from typing import NamedTuple

import numpy as np

from torch_nemo.training.readers.tables.dates import DAY, JITTER, Times
from torch_nemo.training.readers.tables.table import Table, warn
from torch_nemo.training.schema import Column
from torch_nemo.training.tasks.series.clocks import Groups, Parts, read_clock, read_part
from torch_nemo.training.tasks.series.long_tables import advice, find_key

_HOUR = 3600.0
#: Jitter does not add up: over this many rows, the times of even steps stay within half a step.
_DRIFT_ROWS = 16
#: Steps within this share of the usual one cannot drift so far. Earlier releases took only those for even.
_SLIGHT = 0.02


class Timeline(NamedTuple):
    #: The table's rows, recording after recording, and in the order of time within each.
    rows: np.ndarray
    #: The time since the row before. It is NaN in a recording's first row.
    steps: np.ndarray

    def each(self, values: np.ndarray) -> list[np.ndarray]:
        """Split values that are in the order of ``rows`` into their recordings."""
        return np.split(values, np.flatnonzero(np.isnan(self.steps))[1:])

    def in_steps_of(self, usual: float) -> list[np.ndarray]:
        """Each recording's steps over the ``usual`` one. Its first row gets a 1."""
        found = self.each(self.steps / usual)
        for dt in found:
            dt[0] = 1
        return found


def read_timeline(table: Table, time: Column | None, parts: Parts, groups: Groups) -> Timeline:
    """With no ``time``, the rows are in order and every step is 1."""
    if time is None:
        return Timeline(np.concatenate(list(groups.values())), _unit_steps(groups))
    parts = parts or {time.name: "number" if time.origin is None else "date"}
    memo = "timeline", repr((parts, list(groups)))
    if memo not in table.parsed:
        table.parsed[memo] = _read(table, time, parts, groups)
    return table.parsed[memo]


def usual_step(timeline: Timeline) -> float:
    """The mean of even steps, whose times may be rounded, or else the median."""
    steps = timeline.steps[timeline.steps > 0]
    mean, median = float(steps.mean()), float(np.median(steps))
    differs = abs(mean - median) > 1e-9 * median
    return mean if differs and all(map(are_even, timeline.in_steps_of(mean))) else median


def are_even(dt: np.ndarray, is_legacy: bool = False) -> bool:
    """Whether these steps differ from 1 only by a clock's jitter."""
    worst = max(dt.max() - 1, 1 - dt.min())
    if worst <= _SLIGHT or worst > JITTER or is_legacy:
        return bool(worst <= _SLIGHT)
    drift = np.append(0, np.cumsum(dt - 1))
    rows = min(_DRIFT_ROWS, len(dt))
    return bool(np.abs(drift[rows:] - drift[:-rows]).max() < 0.5)


def _unit_steps(groups: Groups) -> np.ndarray:
    return np.concatenate([np.append(np.nan, np.ones(len(rows) - 1)) for rows in groups.values()])


def _read(table: Table, time: Column, parts: Parts, groups: Groups) -> Timeline:
    times = read_clock(table, parts, time)
    if len(wrong := np.flatnonzero(~np.isfinite(times.seconds))):
        row = wrong[0]
        faulty = (
            name for name in parts if not np.isfinite(read_part(table, name, parts[name], time).seconds[row])
        )
        name = next(faulty, list(parts)[min(1, len(parts) - 1)])
        text = table.cell(name, row).strip()
        problem = f"{text!r} is not a time like those of the column" if text else "the time is missing"
        raise ValueError(f"{table.place(name, row)}: {problem}. Correct the cell, or remove the row")
    rows, steps = _in_order(times.seconds, groups)

    def note(places: np.ndarray, text: str) -> None:
        if places.any():
            warn(f"{table.place(time.name, rows[places.argmax()])}: {text} (rows like it: {places.sum():,})")

    if any(
        rows[start] != own[0]
        for start, own in zip(np.flatnonzero(np.isnan(steps)), groups.values(), strict=True)
    ):
        warn(f"{table.path}: the newest row comes first, so the rows are read from the last one up")
    wraps = (steps < -times.period / 2) & (steps > -times.period)
    steps[wraps] += times.period
    note(wraps, "the time starts again, and is taken to run on")
    if time.origin is not None:
        shifts = _clock_changes(steps, times, rows)
        if time.is_legacy:
            shifts *= steps < 0
        steps += shifts
        note(shifts != 0, "the clock seems to change to or from summer time, so that hour is not counted")
    if (steps < 0).any() or (not time.is_legacy and (steps == 0).any()):
        _refuse_disorder(table, parts, times, Timeline(rows, steps), groups)
        if (steps > 0).any():
            note(
                steps == 0, "the time is that of the row before, so equal times are spread out up to the next"
            )
            steps = _spread(steps)
    return Timeline(rows, steps)


def _in_order(seconds: np.ndarray, groups: Groups) -> Timeline:
    """A recording in which most steps go back is turned round."""
    all_rows, all_steps = [], []
    for rows in groups.values():
        steps = np.diff(seconds[rows])
        if np.count_nonzero(steps < 0) > np.count_nonzero(steps > 0):
            rows, steps = rows[::-1], -steps[::-1]
        all_rows.append(rows)
        all_steps.append(np.append(np.nan, steps))
    return Timeline(np.concatenate(all_rows), np.concatenate(all_steps))


def _clock_changes(steps: np.ndarray, times: Times, rows: np.ndarray) -> np.ndarray:
    """What to add to each step, where a clock that names no zone was put back or forward by an hour."""
    shifts = np.zeros(len(steps))
    if not np.isnan(times.zones).any() or not (steps > 0).any():
        return shifts
    if np.fmax.reduce(steps) - np.fmin.reduce(steps) < _HOUR / 2:
        return shifts
    usual = float(np.median(steps[steps > 0]))
    for shift in (_HOUR, -_HOUR) if usual <= _HOUR * 1.01 else ():
        fits = np.abs(steps + shift - usual) <= max(JITTER * usual, min(usual, 2))
        places = np.flatnonzero(fits | (steps < 0) & (steps + shift > 0))
        before = times.seconds[rows[places - 1]]
        month = (before // DAY).astype("datetime64[D]").astype("datetime64[M]").astype(int) % 12 + 1
        is_night = (before + _HOUR) % DAY < 5 * _HOUR
        # Clocks are changed on a Sunday in spring or autumn. Nothing else explains an hour that comes again.
        is_due = is_night & ((before + _HOUR) // DAY % 7 == 3) & np.isin(month, (3, 4, 9, 10, 11))
        is_repeat = is_night & fits[places] & (steps[places] < 0)
        if (is_due | is_repeat).all() and (np.diff(before) > 100 * DAY).all():
            shifts[places] = shift
    return shifts


def _refuse_disorder(table: Table, parts: Parts, times: Times, timeline: Timeline, groups: Groups) -> None:
    """Refuse time that goes back, or that repeats because the rows belong to several things."""
    rows, steps = timeline
    is_back = steps < 0
    place = int((is_back if is_back.any() else steps == 0).argmax())
    before, now = (
        " ".join(table.cell(name, row).strip() for name in parts) for row in rows[place - 1 : place + 1]
    )
    fault = (
        f"time runs backwards, from {before!r} to {now!r}"
        if is_back.any()
        else f"the time {now!r} is repeated"
    )
    where = f"{table.place(next(iter(parts)), rows[place])}: {fault}"
    is_mixed = is_back.any() or 4 * np.count_nonzero(steps == 0) > len(steps)
    if is_mixed and (name := find_key(table, times.seconds, groups, parts)):
        raise ValueError(f"{where}. {advice(name)}")
    if is_back.any():
        raise ValueError(
            f"{where}. Sort the rows by time; if the file holds several recordings, name the column that "
            "tells them apart with --data.group"
        )


def _spread(steps: np.ndarray) -> np.ndarray:
    """The steps, with each run of equal times spread out. What its rows cannot fill stays a gap."""
    firsts = np.flatnonzero(steps != 0)
    counts = np.diff(firsts, append=len(steps))
    behind, ahead = steps[firsts], np.append(steps[firsts[1:]], np.nan)
    tick = np.nanmedian(ahead)
    follows_on, leads_on = behind < 1.5 * tick, ahead < 1.5 * tick
    is_whole = follows_on & leads_on if (follows_on & leads_on).any() else leads_on
    is_coarse = counts[is_whole].mean() > 1.03
    step = ahead[is_whole].sum() / counts[is_whole].sum() if is_coarse else tick
    spare, late = np.nan_to_num(ahead - counts * step), np.zeros(len(firsts))
    if is_coarse:  # A tick holds a row more or less, and the first after a gap may begin at any time.
        spare[leads_on & (np.abs(spare) < 1.5 * step)] = 0
        late = np.where(leads_on & ~follows_on, spare.clip(0), 0)
    after = np.repeat(step + spare.clip(max=0) / counts, counts)
    after[firsts + counts - 1] += spare.clip(0) - late + np.append(late[1:], 0)
    return np.where(np.isnan(steps), np.nan, np.append(np.nan, after[:-1]))
