"""The data module for time series."""

import itertools
import re
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

from torch_nemo.errors import check_number
from torch_nemo.training.batches import Batches
from torch_nemo.training.data_module import TaskData, absolute
from torch_nemo.training.networks.building import complete
from torch_nemo.training.networks.scaling import Moments, moments
from torch_nemo.training.readers.tables.cells import key
from torch_nemo.training.readers.tables.labelled import ColumnName, from_options, listed
from torch_nemo.training.readers.tables.missing_codes import announce_codes
from torch_nemo.training.readers.tables.reading import read_table
from torch_nemo.training.readers.tables.table import Dialect, Table
from torch_nemo.training.schema import Schema, TargetScale
from torch_nemo.training.table_options import with_table_options
from torch_nemo.training.tasks.series import long_tables, recordings, sizes, windows
from torch_nemo.training.tasks.series.columns import Named, learn_schema
from torch_nemo.training.tasks.series.linear.search import MOST_ORDER, LinearModel, Search, searches
from torch_nemo.training.tasks.series.recordings import Recording
from torch_nemo.training.tasks.series.windows import Windows

_LEAST_TRAINING_ROWS = 10


class _Contents(NamedTuple):
    stages: dict[str, list[Recording]]
    schema: Schema


@with_table_options(inputs="categorical ignore")
class SeriesData(TaskData):
    """Recordings of a system's inputs and outputs, from a CSV file with a row for each moment.

    Args:
        name: It is always series.
        root: The CSV file.
        target: The columns to predict, with commas between them.
        time: The column of timestamps or numbers; by default those that look so. With none, steps are even.
        group: The column that names each row's recording, if the file has several.
        inputs: The columns that drive the system, with commas between them; by default all others.
        val_share: The share that validates. It comes after the training rows.
        test_share: The share that tests. It comes last, unless other test data is named.
        test_root: Another file to test on.
        rows: Use only these rows, such as 100:5000. They count from 0, and the last is left out.
        test_rows: Test on these rows.
        test_columns: Test on other columns, such as u=u_test,y=y_test.
        window: The rows in a training window; by default enough for what the data remembers.
        batch_size: The windows in a batch, in each process. The command takes fewer if they are long.
        steps_per_epoch: The training steps between one validation and the next. The command takes fewer on a
            short record.
    """

    #: If it is set before first use, this stands in for the file, and no rows are held out for a test.
    given_table: Table | None = None
    has_plain_options = True
    free_options = ("window", "batch_size", "steps_per_epoch", "test_root", "test_rows", "test_columns")

    def __init__(
        self,
        name: str = "series",
        root: str | None = None,
        target: ColumnName = None,
        time: ColumnName = None,
        group: ColumnName = None,
        inputs: ColumnName = None,
        val_share: float = 0.15,
        test_share: float = 0.15,
        test_root: str | None = None,
        rows: str | None = None,
        test_rows: str | None = None,
        test_columns: str | None = None,
        window: int | None = None,
        batch_size: int = 8,
        steps_per_epoch: int = 150,
        **table: Any,
    ) -> None:
        super().__init__()
        if root is None or target is None:
            raise ValueError(
                "data.name series needs --data.root, a CSV file, and --data.target, the columns to predict"
            )
        check_number("data.test_share", test_share, "above 0 and below 1", lambda share: 0 < share < 1)
        check_number(
            "data.val_share",
            val_share,
            "at least 0, and leave rows to train on",
            lambda share: 0 <= share < 1 - test_share,
        )
        root, test_root = absolute(root), absolute(test_root)
        self.save_hyperparameters(logger=False)
        self.check_options({"batch_size": 1, "steps_per_epoch": 1, "window": 2}, {})

    @property
    def stages(self) -> dict[str, list[Recording]]:
        """The recordings, or their parts, for ``train``, ``val`` and ``test``."""
        return self._contents.stages

    @property
    def features(self) -> int:
        return self.stages["train"][0].inputs.shape[1]

    @property
    def outputs(self) -> int:
        return len(self.schema.targets)

    @property
    def usual_start(self) -> list[float]:
        """The mean of each target's first measurement in the training recordings."""
        firsts = [
            each.targets.gather(0, (~each.targets.isnan()).byte().argmax(0)[None])
            for each in self.stages["train"]
        ]
        return torch.cat(firsts).nanmean(0).tolist()

    @cached_property
    def memory(self) -> float:
        """The longest time constant to start from, in usual steps."""
        return float(max(windows.memory_of(self.stages["train"]), 30))

    @property
    def window(self) -> int:
        """The rows in a training window."""
        train = self.stages["train"]
        room = windows.median_length(train) * (1 if windows.are_many_and_short(train) else 0.5)
        return self.hparams["window"] or max(int(min(max(8 * self.memory, 400), 2000, room)), 2)

    def describe(self) -> str:
        schema = self.schema
        train, val, test = (sum(len(part.rows) for part in parts) for parts in self.stages.values())
        inputs = _named([column.name for column in schema.columns])
        title = f"{Path(self.hparams['root']).name}, {_named(schema.targets)} from {inputs}"
        if schema.time is not None:
            steps = "uneven steps of about" if schema.has_previous_inputs else "steps of"
            unit = "" if schema.time.origin is None else " s"
            title += (
                f", in {steps} {schema.time.fill:.4g}{unit} of {' + '.join(map(repr, schema.time_names))}"
            )
        if self.hparams["group"] is not None:
            title += f", {len({part.name for parts in self.stages.values() for part in parts}):,} recordings"
        return f"{title} ({train:,} training, {val:,} validation, {test:,} test rows)"

    def details(self) -> list[str]:
        schema = self.schema
        time = (
            " + ".join(map(repr, schema.time_names)) or "no column, so the rows are even steps in their order"
        )
        return [f"Time: {time}", f"Inputs: {', '.join(repr(column.name) for column in schema.columns)}"]

    def suggested_options(self, options: Mapping[str, Any]) -> dict[str, Any]:
        """A linear model to start from, and default layers and a training that suit the record.

        Long windows come in smaller batches, so that a step takes about as long.
        """
        rows = sum(int((~part.targets.isnan()).any(1).sum()) for part in self.stages["train"])
        suggested: dict[str, Any] = {"data.batch_size": min(max(4000 // self.window, 2), 8)}
        if complete(options["layers"]) == complete(sizes.FULL_SIZE):
            suggested |= sizes.options_for(rows)
        if options["linear_order"] is None:
            suggested["model.linear_order"] = max(model.modes.order for model in self.linear_models())
        return suggested

    def linear_models(self, highest_order: int | None = None) -> list[LinearModel]:
        """The best linear model of each standardised target."""
        highest_order = highest_order or MOST_ORDER
        return [search.best(highest_order) for search in self._linear_searches]

    @cached_property
    def _linear_searches(self) -> list[Search]:
        assert self.schema.target_scale is not None
        return searches(self.stages["train"], self.stages["val"], self._moments, self.schema.target_scale)

    def train_dataloader(self) -> "_RandomWindows":
        return _RandomWindows(self)

    def val_dataloader(self) -> Batches:
        return self._whole(self.stages["val"])

    def test_dataloader(self) -> Batches:
        return self._whole(self.stages["test"])

    def _whole(self, parts: list[Recording]) -> Batches:
        shard = self.shard._replace(batch_size=windows.SIMULATED_TOGETHER)
        return Batches(len(parts), lambda index: Windows.of([parts[k] for k in index]), shard)

    @cached_property
    def _moments(self) -> Moments:
        return moments(part.inputs for part in self.stages["train"])

    # Reading.

    def _names(self, *options: str) -> list[str]:
        """The columns that these options name."""
        given = {option: str(self.hparams[option]) for option in options if self.hparams[option] is not None}
        return [
            n
            for option, text in given.items()
            for n in ([text] if option in ("time", "group") else listed(text))
        ]

    @cached_property
    def _contents(self) -> _Contents:
        options, saved = self.hparams, self.saved_schema
        group = next(iter(self._names("group")), None)
        if saved and list(map(key, self._names("target"))) != list(map(key, saved.targets)):
            raise ValueError(
                f"data.target is {options['target']!r}, but the checkpoint predicts {_named(saved.targets)}"
            )
        wanted = needed_columns(saved, group, True) if saved else self._names(*Named._fields)
        whole = self.given_table or self._read("root", wanted, keeps_index=not saved)
        table = _rows_in(whole, "rows", options)
        schema = saved or learn_schema(table, Named(*map(self._names, Named._fields)))
        tested_apart = any(options[name] for name in ("test_root", "test_rows", "test_columns"))
        found = recordings.read_recordings(table, schema, group, is_new=saved is not None)
        test_share = 0 if tested_apart or self.given_table else options["test_share"]
        stages = windows.split_by_time(found, options["val_share"], test_share)
        if tested_apart:
            if options["test_root"]:
                whole = self._read("test_root", needed_columns(schema, group, True))
            elif not options["test_rows"]:
                whole = table
            table = _with_other_columns(_rows_in(whole, "test_rows", options), options["test_columns"])
            for name in schema.targets if options["test_root"] or options["test_columns"] else ():
                announce_codes(table, name, is_target=True)
            stages["test"] = recordings.read_recordings(table, schema, group, is_new=True)
        is_short = sum(len(part.rows) for part in stages["train"]) < _LEAST_TRAINING_ROWS
        if is_short and self.given_table:
            raise ValueError(f"y has too few measured rows: training needs {_LEAST_TRAINING_ROWS}")
        if is_short or not (stages["test"] or self.given_table):
            raise ValueError(
                f"{options['root']} has too few rows with a target: training needs {_LEAST_TRAINING_ROWS}, "
                "and the last rows, which test, need some too"
            )
        return _Contents(stages, saved or _with_target_scale(schema, stages["train"]))

    def _read(self, option: str, wanted: list[str], keeps_index: bool = False) -> Table:
        """The file that an option names. One with a row for each sensor is refused as that."""
        path, dialect = Path(self.hparams[option]), from_options(Dialect, self.hparams)
        try:
            return read_table(path, wanted, dialect, keeps_index)
        except ValueError as error:
            if name := long_tables.key_of_file(path, dialect):
                raise ValueError(f"{error}. {long_tables.advice(name)}") from error
            raise


class _RandomWindows:
    """An epoch of training batches. The processes of a run share out the same draw."""

    def __init__(self, data: SeriesData) -> None:
        self._data = data

    def __len__(self) -> int:
        return self._data.hparams["steps_per_epoch"]

    def __iter__(self) -> Iterator[Windows]:
        data, (size, rank, processes) = self._data, self._data.shard
        parts, length = data.stages["train"], data.window
        places = windows.draw_windows(parts, length, len(self) * size * processes, data.epoch_seed())[
            rank::processes
        ]
        for step in range(len(self)):
            yield Windows.of(
                [parts[k].part(row, row + length) for k, row in places[step * size : (step + 1) * size]]
            )


def needed_columns(schema: Schema, group: str | None, with_targets: bool) -> list[str]:
    """The columns that a file must have, to be read as training's was."""
    names = [*(column.name for column in schema.columns), *schema.time_names]
    return [*names, *([group] if group else []), *(schema.targets if with_targets else [])]


def _with_target_scale(schema: Schema, train: list[Recording]) -> Schema:
    targets = torch.cat([part.targets for part in train]).numpy()
    for name in itertools.compress(schema.targets, np.isnan(targets).all(0)):
        raise ValueError(f"the target {name!r} has no values in the training rows")
    spans = np.stack([np.nanmin(targets, 0), np.nanmax(targets, 0)], 1).tolist()
    return replace(schema, target_scale=TargetScale.of(targets), target_spans=spans)


def _rows_in(table: Table, option: str, options: Mapping[str, Any]) -> Table:
    if (text := options[option]) is None:
        return table
    ends = re.fullmatch(r"(\d*):(\d*)", text.strip())
    first, stop = (int(ends[1] or 0), int(ends[2] or len(table))) if ends else (0, 0)
    if not first < stop <= len(table):
        raise ValueError(
            f"data.{option} must be a range such as 100:5000, within the {len(table):,} rows of "
            f"{table.path}; got {text!r}"
        )
    return table.rows(slice(first, stop))


def _with_other_columns(table: Table, pairs: str | None) -> Table:
    """The table in which each column before an = holds the cells of the one after it."""
    names, columns = dict(table.names), dict(table.columns)
    for pair in listed(pairs):
        own, _, other = pair.partition("=")
        if own not in table or other not in table:
            raise ValueError(
                f"data.test_columns must be pairs of columns of {table.path}, such as u=u_test; got {pair!r}"
            )
        names[key(own)], columns[key(own)] = table.names[key(other)], table.cells(other)
    return replace(table, names=names, columns=columns)


def _named(names: list[str]) -> str:
    return ", ".join(map(repr, names)) if len(names) <= 4 else f"{len(names):,} columns"
