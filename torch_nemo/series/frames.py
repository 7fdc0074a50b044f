"""Take a caller's arrays, DataFrames and Series apart into named columns. It does not import pandas."""

from collections.abc import Mapping
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from torch_nemo.training.readers.tables.cells import key, tidy

#: Seconds since 1970 have too few digits for steps that are shorter than this.
_SHORT_STEP = 1e-4


class Values(NamedTuple):
    """One column. It holds float64 with NaN for a gap, or texts with an empty one."""

    cells: np.ndarray
    #: Whether the caller declared it as categories.
    is_categorical: bool = False
    #: Whether its numbers stand for True and False.
    is_boolean: bool = False

    @property
    def holds_numbers(self) -> bool:
        return self.cells.dtype.kind == "f"


class Frame(NamedTuple):
    """The columns of ``u`` or ``y`` in one recording."""

    #: What messages call it, such as ``u[2]``.
    title: str
    #: The columns as the caller gave them. Those that have no names get some, such as ``u0`` and ``u1``.
    columns: dict[str, Any]
    has_names: bool
    rows: int
    #: A pandas index of times, if there is one.
    times: Any

    def find(self, name: str) -> str | None:
        """The column of this name, or else the one that differs from it only as a CSV file's may."""
        alike = (own for own in self.columns if key(own) == key(name))
        return name if name in self.columns else next(alike, None)

    def values(self, name: str) -> Values:
        return read_column(self.columns[name], f"the column {name!r} of {self.title}")


def is_list_of_recordings(given: Any) -> bool:
    """Whether it is a list of arrays or frames. One of numbers, or of lists of them, holds rows."""
    return isinstance(given, list | tuple) and any(
        getattr(each, "ndim", 0) or hasattr(each, "columns") or isinstance(each, Mapping) for each in given
    )


def place_names(letter: str, count: int) -> list[str]:
    return [f"{letter}{place}" for place in range(count)]


def read_frame(given: Any, title: str) -> Frame:
    """``title`` starts with the letter that unnamed columns get."""
    index = getattr(given, "index", None)
    if hasattr(index, "to_timestamp"):  # It holds periods.
        index = index.to_timestamp()  # type: ignore[union-attr]
    times = index if getattr(getattr(index, "dtype", None), "kind", "") in ("M", "m") else None
    labels, columns = _labelled_columns(given, title)
    if not columns:
        raise ValueError(f"{title} has no columns")
    if len(lengths := {len(column) for column in columns}) > 1:
        raise ValueError(f"the columns of {title} differ in length: they have {sorted(lengths)} rows")
    # The labels 0, 1, 2 and so on are what pandas gives to columns that have no names.
    has_names = labels not in ([None] * len(labels), list(range(len(labels))))
    names = [_name(label, title[0]) for label in (labels if has_names else range(len(labels)))]
    if twice := [name for name in names if names.count(name) > 1]:
        raise ValueError(f"{title} has several columns named {twice[0]!r}")
    return Frame(title, dict(zip(names, columns, strict=True)), has_names, lengths.pop(), times)


def _name(label: Any, letter: str) -> str:
    name = tidy(str(label))
    return name if name and not isinstance(label, Real) else letter + name


def _labelled_columns(given: Any, title: str) -> tuple[list[Any], list[Any]]:
    if isinstance(given, Mapping):
        return list(given), list(given.values())
    if hasattr(given, "columns"):
        return list(given.columns), [given[label] for label in given.columns]
    if hasattr(given, "name") and getattr(given, "ndim", 0) == 1:
        return [given.name], [given]
    array = _as_array(given, title)
    if array.dtype.names and array.ndim == 1:
        return list(array.dtype.names), [array[name] for name in array.dtype.names]
    if array.ndim not in (1, 2):
        got = f"the shape {array.shape}" if array.ndim else type(given).__name__
        raise ValueError(
            f"{title} must have the shape (rows,) or (rows, columns), or be a list of such arrays; got {got}"
        )
    columns = [array] if array.ndim == 1 else list(array.T)
    return [None] * len(columns), columns


def _as_array(given: Any, title: str) -> np.ndarray:
    if isinstance(given, Tensor):
        tensor = given.detach().cpu()
        return (tensor.double() if tensor.is_floating_point() else tensor).numpy()
    try:
        return given if isinstance(given, np.ma.MaskedArray) else np.asarray(given)
    except ValueError as error:
        raise ValueError(
            f"the rows of {title} differ in length. For several recordings, pass a list of arrays"
        ) from error


def read_times(given: Any) -> Values:
    """Dates in very short steps are moved to 1970, so that their seconds keep all their digits."""
    array = _as_array(given, "time")
    if array.dtype.kind == "M" and _has_short_steps(array):
        given = array - (array.min().astype("datetime64[D]") - np.datetime64("1970-01-01"))
    return read_column(given, "time")


def _has_short_steps(dates: np.ndarray) -> bool:
    steps = np.diff(dates.astype("datetime64[ns]", copy=False)) / np.timedelta64(1, "s")
    return bool(((steps > 0) & (steps < _SHORT_STEP)).any()) and not np.isnat(dates).any()


def read_column(given: Any, title: str) -> Values:
    """Durations become seconds, and dates become their ISO texts."""
    is_categorical = str(getattr(given, "dtype", "")) == "category"
    # Categories keep their own type, where NumPy would make floats of whole numbers beside a gap.
    array = _as_array(given.astype(object) if is_categorical else given, title)
    if array.ndim != 1:
        raise ValueError(f"{title} must have the shape (rows,); got {array.shape}")
    is_gap = np.asarray(given.isna()) if hasattr(given, "isna") else np.ma.getmaskarray(array)
    array = np.ma.getdata(array)
    kind = array.dtype.kind
    if kind == "c":
        raise TypeError(f"{title} is complex; pass its real and imaginary parts as two columns")
    if kind == "M":
        return Values(np.where(is_gap | np.isnat(array), "", np.datetime_as_string(array)))
    if kind == "m":
        array = array / np.timedelta64(1, "s")
    is_boolean = kind == "b"
    if kind in "OSUT":
        array = array.astype(object if kind == "O" else str)
        is_gap = is_gap | np.array([cell is None for cell in array], bool)
        types = set(map(type, array[~is_gap]))
        is_boolean = bool(types) and types <= {bool, np.bool_}
        if is_categorical or not all(issubclass(each, Real | np.bool_) for each in types):
            texts = ["" if gap else str(cell) for cell, gap in zip(array, is_gap, strict=True)]
            return Values(np.array(texts, object), is_categorical)
    numbers = np.full(len(array), np.nan)
    numbers[~is_gap] = array[~is_gap]
    return Values(numbers, is_boolean=is_boolean)
