"""Pool finished runs into a table, with a row for each combination of the options that differ."""

import json
import statistics
from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

from torch_nemo.training.runs.differences import Options, differing
from torch_nemo.training.runs.figures import Row


class Measure(NamedTuple):
    #: Its column in the CSV file, which is its name in ``summary.json`` or ``metrics.csv``.
    name: str
    title: str
    #: The measures of one panel are drawn together.
    panel: str
    form: str
    #: What it is multiplied by where people read it.
    factor: float = 1


MEASURES = (
    Measure("val_accuracy", "validation, %", "accuracy, %", ".2f", 100),
    Measure("test_accuracy", "test, %", "accuracy, %", ".2f", 100),
    Measure("certified_accuracy", "certified, %", "accuracy, %", ".2f", 100),
    Measure("test_balanced_accuracy", "balanced test, %", "accuracy, %", ".2f", 100),
    Measure("test_auc", "test AUC, %", "accuracy, %", ".2f", 100),
    Measure("val_rmse", "validation RMSE", "root mean squared error", ".4g"),
    Measure("test_rmse", "test RMSE", "root mean squared error", ".4g"),
    Measure("forward_iterations", "forward steps", "steps of a solve", ".1f"),
    Measure("backward_iterations", "backward steps", "steps of a solve", ".1f"),
    Measure("training_seconds", "seconds", "seconds of training", ".1f"),
)


class FinishedRun(NamedTuple):
    config: dict[str, Any]
    summary: dict[str, Any]
    epochs: list[Row]

    def figure(self, name: str) -> float | None:
        """The summary's figure of this name, or else the mean of the epochs'."""
        if name.endswith("_iterations"):
            values = [row[name] for row in self.epochs if name in row]
            return statistics.fmean(values) if values else None
        value = self.summary.get(name)
        return value if isinstance(value, int | float) else None


class Spread(NamedTuple):
    mean: float
    low: float
    high: float


class Group(NamedTuple):
    """The runs that differ only in their seeds."""

    options: Options
    runs: list[FinishedRun]

    def spread(self, measure: Measure) -> Spread | None:
        values = [value for run in self.runs if (value := run.figure(measure.name)) is not None]
        return Spread(statistics.fmean(values), min(values), max(values)) if values else None


class Comparison(NamedTuple):
    groups: list[Group]
    #: Those that some run has.
    measures: list[Measure]

    @classmethod
    def of(cls, runs: Sequence[FinishedRun]) -> "Comparison":
        pooled = defaultdict(list)
        for options, run in zip(differing([run.config for run in runs]), runs, strict=True):
            pooled[json.dumps(options, default=str)].append(run)
        groups = sorted((Group(json.loads(key), own) for key, own in pooled.items()), key=_in_order)
        return cls(groups, [each for each in MEASURES if any(group.spread(each) for group in groups)])

    def columns(self) -> dict[str, list[Any]]:
        """The CSV file. Each measure has its mean, and its least and greatest value."""
        columns: dict[str, list[Any]] = defaultdict(list)
        for group in self.groups:
            for key, value in group.options.items():
                columns[key].append(value if isinstance(value, float) else as_text(value))
            columns["runs"].append(len(group.runs))
            for measure in self.measures:
                values = group.spread(measure) or ("", "", "")
                for suffix, value in zip(("", "_min", "_max"), values, strict=True):
                    columns[measure.name + suffix].append(value)
        return columns

    def printed(self) -> tuple[list[str], list[list[str]]]:
        """The header and the rows for a terminal."""
        header = [*self.short_keys(), "runs", *(measure.title for measure in self.measures)]
        rows = [
            [
                *map(as_text, group.options.values()),
                str(len(group.runs)),
                *(_cell(group.spread(measure), measure) for measure in self.measures),
            ]
            for group in self.groups
        ]
        return header, rows

    def short_keys(self) -> list[str]:
        """The options without the words that tell nothing."""
        return [
            key.removeprefix("model.layers.all.").replace(".init_args", "") for key in self.groups[0].options
        ]


def as_text(value: object) -> str:
    if value is None:
        return ""
    return value if isinstance(value, str) else json.dumps(value)


def _in_order(group: Group) -> list[tuple[float, str]]:
    """Numbers by their size, and all else by its text."""
    return [
        (each, "") if isinstance(each, int | float) else (0, as_text(each)) for each in group.options.values()
    ]


def _cell(spread: Spread | None, measure: Measure) -> str:
    if spread is None:
        return ""
    mean, low, high = (f"{measure.factor * value:{measure.form}}" for value in spread)
    return mean if low == high else f"{mean} ({low}–{high})"
