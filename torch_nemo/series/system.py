"""``fit``, ``load`` and the system that they return. Each hands its work to the command's own code."""

import csv
import io
import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from numbers import Integral
from pathlib import Path
from typing import Any

import numpy as np

from torch_nemo.cli.commands.train import fit_in_memory
from torch_nemo.series import tables
from torch_nemo.series.frames import Frame, Values, is_list_of_recordings, read_frame
from torch_nemo.series.isolation import isolated
from torch_nemo.series.tables import Given
from torch_nemo.training.readers.tables import dates
from torch_nemo.training.readers.tables.cells import key, tidy
from torch_nemo.training.readers.tables.table import warn
from torch_nemo.training.runs.folders import DEFAULT_ROOT, find_checkpoint
from torch_nemo.training.saved_run import SavedRun
from torch_nemo.training.schema import Schema
from torch_nemo.training.tasks import series as task
from torch_nemo.training.tasks.series import prediction

_FLAGS = ("--data.name=series", "--trainer.enable_progress_bar=false", "--trainer.enable_checkpointing=false")


def fit(u: Any, y: Any, time: Any = None, seed: int = 0) -> "System":
    """Train a model that simulates ``y`` from ``u``, as ``torch-nemo fit`` does with its defaults.

    The last rows validate, and none is held out for a test. No file is written.

    Args:
        u: The inputs: an array ``(rows,)`` or ``(rows, columns)``, a DataFrame or a Series. Texts and
            categorical columns are categories. For several recordings, it is a list of those, and so are
            ``y`` and ``time``.
        y: The outputs, with NaN where none was measured.
        time: Each row's time, as numbers or dates. By default it is the ``DatetimeIndex`` of ``u``, or its
            column of dates. With none, the steps are even.
        seed: The same seed gives the same system. The caller's random state stays as it is.

    >>> system = fit(log[["heater", "outside"]], log["temp"])  # doctest: +SKIP
    """
    if isinstance(seed, bool) or not isinstance(seed, Integral) or not 0 <= int(seed) < 2**32:
        raise ValueError(f"seed must be a whole number from 0 to 2^32 − 1; got {seed!r}")
    given = tables.read_given(u, y, time, y_may_be_short=False)
    measured = [each.y for each in given if each.y is not None]
    if len(measured) < len(given):
        raise ValueError("fit needs y, the measured outputs, for each recording")
    inputs = _shared_names([each.u for each in given])
    targets = _shared_names(measured)
    _check_distinct([*inputs, *targets])
    columns = tables.columns_of(given, inputs, targets)
    categorical = [name for name in inputs if any(part.is_categorical for part in columns[name])]
    options = {"inputs": _listing(inputs), "target": _listing(targets), "categorical": _listing(categorical)}
    if times := tables.times_of(given):
        named = getattr(given[0].u.times if given[0].time is None else given[0].time, "name", None)
        name = tidy(named) if isinstance(named, str) else ""
        options["time"] = name = tables.free_name(name or "time", columns)
        columns[name] = times
    if len(given) > 1:
        options["group"] = name = tables.free_name("recording", columns)
        columns[name] = tables.recording_numbers(given)
    with isolated():
        table = tables.make_table(columns, categorical)
        checkpoint = fit_in_memory([*_FLAGS, f"--seed_everything={int(seed)}"], options, table)
    return System(SavedRun("the fitted system", checkpoint), checkpoint)


def load(path: str | os.PathLike[str]) -> "System":
    """The system of a run on a time series, or one that :meth:`System.save` wrote.

    Args:
        path: A checkpoint, a run's folder, or ``"last"`` for the newest run in ``runs``.

    >>> import numpy as np
    >>> from torch_nemo.cli import main
    >>> heat = np.sin(np.arange(60.0))
    >>> np.savetxt("log.csv", np.c_[heat, heat.cumsum()], delimiter=",", header="heat,temp", comments="")
    >>> flags = "--data.name=series --data.root=log.csv --data.target=temp --trainer.max_steps=1"
    >>> _ = main(["fit", *flags.split()])  # doctest: +ELLIPSIS
    Data: ...
    >>> load("runs").simulate(heat, y=[0.0]).shape
    (60, 1)
    """
    saved = SavedRun(find_checkpoint(os.fspath(path), Path(DEFAULT_ROOT)))
    if saved.task is not task.TASK:
        raise ValueError(
            f"{saved.path} was trained on {saved.task.subject}; open it with torch_nemo.training.load_model"
        )
    return System(saved, saved.path.read_bytes())


class System:
    """A trained model of a dynamic system. :func:`fit` and :func:`load` make one.

    >>> system.noise_bound([50, 0.5])  # doctest: +SKIP
    """

    def __init__(self, saved: SavedRun, checkpoint: bytes) -> None:
        self._checkpoint = checkpoint
        self._trained = saved.trained()
        self._schema = schema = saved.schema
        self._inputs = [column.name for column in schema.columns]

    def simulate(self, u: Any, y: Any = None, time: Any = None) -> Any:
        """The outputs ``(rows, targets)`` as a NumPy array, or a list of those for a list of recordings.

        They are the numbers that ``torch-nemo predict`` writes.

        Args:
            u: The inputs, as for :func:`fit`. A DataFrame's columns are matched by name, and it may have
                others. An array's are in the order of training.
            y: The first outputs, which set the starting state. It may be shorter than ``u``, and only its
                first 50 rows count, or a run's ``model.start_rows``. By default, it starts as in training.
            time: Each row's time, in the units of training. By default it is a DataFrame's column of times
                or its ``DatetimeIndex``. With neither, every step is the usual one of training.
        """
        given = tables.read_given(u, y, time, y_may_be_short=True)
        columns = tables.columns_of(given, self._inputs, self._schema.targets)
        schema, time_columns = _with_times(self._schema, given, columns)
        columns |= time_columns
        group = tables.free_name("recording", columns)
        columns[group] = tables.recording_numbers(given)
        table = tables.make_table(
            columns, [each.name for each in schema.columns if each.categories is not None]
        )
        outputs = prediction.simulate(self._trained._replace(schema=schema), table, group).double().numpy()
        parts = np.split(outputs, np.cumsum([each.u.rows for each in given])[:-1])
        return parts if is_list_of_recordings(u) else parts[0]

    def noise_bound(self, epsilon: Any) -> np.ndarray:
        """How far each target can ever move under noise on the inputs, from one start: ``(targets,)``.

        It is the bound of ``torch-nemo certify``. If training had even steps, it holds for those. If not, it
        holds for any steps, and is far looser.

        Args:
            epsilon: The most that the noise changes an input, in that input's units: one number, or one for
                each input, in order or by name. Categories get no noise.
        """
        if isinstance(epsilon, Mapping) or hasattr(epsilon, "to_dict"):
            frame = read_frame({name: [size] for name, size in epsilon.items()}, "epsilon")
            epsilon = [values.cells[0] for values in tables.matched(frame, self._inputs)]
        sizes = np.asarray(epsilon)
        is_valid = sizes.dtype.kind in "iuf" and sizes.shape in ((), (len(self._inputs),))
        if not (is_valid and np.isfinite(sizes).all() and (sizes >= 0).all()):
            raise ValueError(
                "epsilon must be a finite number of at least 0, or one for each of "
                f"{', '.join(map(repr, self._inputs))}; got {epsilon!r}"
            )
        found = prediction.bound_noise(self._trained, sizes.astype(float).tolist())
        return np.array(list(found.bounds.values()))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a checkpoint, which :func:`load` and the command's ``--ckpt_path`` take."""
        Path(path).expanduser().write_bytes(self._checkpoint)

    def __repr__(self) -> str:
        return f"System(inputs={self._inputs}, targets={self._schema.targets})"


def _shared_names(frames: Sequence[Frame]) -> list[str]:
    """The names of the first recording's columns. The others may have no further ones."""
    first = frames[0]
    for frame in frames:
        if len(frame.columns) != len(first.columns):
            raise ValueError(
                f"{first.title} has the columns {list(first.columns)}, but {frame.title} has "
                f"{list(frame.columns)}"
            )
    return list(first.columns)


def _check_distinct(names: Sequence[str]) -> None:
    seen: dict[str, str] = {}
    for name in names:
        if key(name) in seen:
            raise ValueError(
                "the columns of u and y need names that differ by more than letter case, and "
                f"{seen[key(name)]!r} and {name!r} do not; rename one"
            )
        seen[key(name)] = name


def _listing(names: Sequence[str]) -> str | None:
    """The names as an option of the command lists them."""
    text = io.StringIO()
    csv.writer(text, lineterminator="").writerow(names)
    return text.getvalue() or None


def _with_times(
    schema: Schema, given: Sequence[Given], columns: dict[str, list[Values]]
) -> tuple[Schema, dict[str, list[Values]]]:
    """The schema that reads the times as the caller gave them, and their columns beside the ``columns``."""
    further = [name for name in schema.time_names if name not in columns]
    has_columns = all(each.time is None and all(map(each.u.find, further)) for each in given)
    if schema.time is not None and has_columns:
        return schema, {
            name: [each.u.values(each.u.find(name) or name) for each in given] for name in further
        }
    times = tables.times_of(given)
    if schema.time is None or not times:
        if any(map(_are_uneven, times)):
            warn("The times are uneven, but the system was fitted with none, so each row counts as one step")
        return replace(schema, time=None, time_parts={}), {}
    had_numbers = schema.time.origin is None
    if any(each.holds_numbers != had_numbers for each in times):
        kind = "numbers" if had_numbers else "dates"
        raise ValueError(f"the system was fitted with {kind} for times, so time must hold {kind} too")
    name = tables.free_name(schema.time.name, columns)
    return replace(schema, time=replace(schema.time, name=name), time_parts={}), {name: times}


def _are_uneven(times: Values) -> bool:
    table = tables.make_table({"time": [times]}, ())
    seconds = times.cells if times.holds_numbers else dates.read_times(table, "time").seconds
    return dates.count_uneven(np.diff(seconds)) > 0
