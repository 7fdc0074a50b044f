"""What a checkpoint knows of a user's files, so that new ones are read as those of training were."""

import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from typing import Any, NamedTuple

import numpy as np

#: How many inputs each cycle of a date becomes.
CYCLE_WIDTHS = {"year": 4, "month": 2, "week": 7, "day": 4}
#: Numbers that are this many times as large as their range would keep under 4 digits of it in float32.
_FAR_FROM_ZERO = 2048


def offset_of(low: float, high: float) -> float:
    """A round number to subtract from those of this range, if float32 could not tell them apart; else 0."""
    if not 0 < _FAR_FROM_ZERO * (high - low) < abs(low):
        return 0.0
    return round((low + high) / 2, -math.floor(math.log10(high - low)))


@dataclass(frozen=True)
class Column:
    """A table's column of numbers, words or dates, and the inputs that it becomes."""

    name: str
    #: For words, there is an input for each category, which is 1 in the rows that hold it.
    categories: list[str] | None = None
    #: The number that stands in for a missing one.
    fill: float = 0.0
    #: Whether a number is followed by an input that is 1 where it is missing.
    flag_missing: bool = False
    #: The least and the greatest number in training.
    span: list[float] | None = None
    #: For dates, the second after 1970 from which their number counts days.
    origin: float | None = None
    #: For dates, the names of the cycles whose inputs come last.
    cycles: list[str] = field(default_factory=list)
    #: For dates, how 01/02/03 is read, such as ``day_first``. It is None if training had no such date.
    date_order: str | None = None
    #: What is subtracted from a number before it is rounded to float32, if it is far from zero.
    offset: float = 0.0
    #: Earlier releases took dates' cycles by UTC, 2024013113 for a Unix time, and every step as written.
    is_legacy: bool = False

    @classmethod
    def from_plain(cls, plain: dict[str, Any]) -> "Column":
        """From a checkpoint of this release, or of an earlier one."""
        if "is_legacy" in plain:
            return cls(**plain)
        fields = dict(plain)
        order = {True: "day_first", False: "month_first", None: "month_year"}[fields.pop("day_first", None)]
        is_date = plain.get("origin") is not None
        return cls(**fields, date_order=order if is_date else None, is_legacy=True)

    @property
    def width(self) -> int:
        """The number of the column's inputs."""
        if self.categories is not None:
            return len(self.categories)
        return 1 + self.flag_missing + sum(CYCLE_WIDTHS[cycle] for cycle in self.cycles)


class TargetScale(NamedTuple):
    """The mean and the standard deviation of each target in training."""

    mean: list[float]
    std: list[float]

    @classmethod
    def of(cls, targets: np.ndarray) -> "TargetScale":
        """From ``(rows,)`` or ``(rows, targets)``, with NaN for a gap. A constant has a deviation of 1."""
        columns = targets.reshape(len(targets), -1).astype(float)
        return cls(np.nanmean(columns, 0).tolist(), [std or 1.0 for std in np.nanstd(columns, 0).tolist()])

    def packed(self) -> list[float]:
        """The form in files and in a model's argument ``target_scale``: the means, then the deviations."""
        return self.mean + self.std

    @classmethod
    def unpacked(cls, packed: Sequence[float] | None) -> "TargetScale | None":
        if not packed:
            return None
        count = len(packed) // 2
        return cls(list(packed[:count]), list(packed[count:]))


@dataclass(frozen=True)
class Schema:
    """A field is empty where the data has no such thing. Arrays, for example, have no columns."""

    columns: list[Column] = field(default_factory=list)
    target: str | None = None
    class_names: list[str] | None = None
    target_scale: TargetScale | None = None
    #: For a table with no header, how many columns it had, with its target.
    unnamed_columns: int | None = None
    #: For image files, the channels, height and width that they are brought to.
    image_shape: list[int] | None = None
    #: For image files of more than 8 bits, the value that stands for white.
    white_level: int | None = None
    #: For a graph, the columns that become its edges' attributes.
    edge_columns: list[Column] = field(default_factory=list)
    #: For a graph, the column of its edges' weights.
    edge_weight: Column | None = None
    #: For a series, the columns to predict.
    targets: list[str] = field(default_factory=list)
    #: For a series, its column of times. ``fill`` is the usual step, in seconds if ``origin`` marks dates.
    time: Column | None = None
    #: For a series with uneven steps, whether a row's inputs are followed by those of the row before.
    has_previous_inputs: bool = False
    #: For a series whose time is put together, what each of its columns holds, such as ``year``.
    time_parts: dict[str, str] = field(default_factory=dict)
    #: For a series, the least and the greatest value of each target in training, less its offset.
    target_spans: list[list[float]] = field(default_factory=list)
    #: If a target is far from zero, what is subtracted from each. The network and the scale lack it.
    target_offsets: list[float] = field(default_factory=list)

    @property
    def time_names(self) -> list[str]:
        """The columns that tell a series' time."""
        return list(self.time_parts) or ([self.time.name] if self.time else [])

    @property
    def offsets(self) -> dict[str, float]:
        """By their names, the inputs and targets that the network knows only less an offset."""
        inputs = {column.name: column.offset for column in (*self.columns, *self.edge_columns)}
        targets = dict(zip(self.targets or [self.target or "the target"], self.target_offsets, strict=False))
        return {name: offset for name, offset in (inputs | targets).items() if offset}

    @property
    def is_regression(self) -> bool:
        return self.target_scale is not None

    def describe_goal(self) -> str:
        """What is predicted, and from what, for a data set's description."""
        goal = f"{len(self.class_names):,} classes" if self.class_names else "regression"
        if self.target is None:
            return goal
        return f"{goal} of {self.target!r} from {len(self.columns):,} column{'s' * (len(self.columns) != 1)}"

    def to_plain(self) -> dict[str, Any]:
        """The schema as lists, dicts, text and numbers."""
        return asdict(self) | {"target_scale": self.target_scale and self.target_scale.packed()}

    @classmethod
    def from_plain(cls, plain: dict[str, Any]) -> "Schema":
        """The inverse of ``to_plain``."""
        fields = dict(plain)
        fields["target_scale"] = TargetScale.unpacked(plain.get("target_scale"))
        for name in ("columns", "edge_columns"):
            fields[name] = [Column.from_plain(column) for column in plain.get(name, [])]
        for name in ("edge_weight", "time"):
            fields[name] = Column.from_plain(plain[name]) if plain.get(name) else None
        return cls(**fields)
