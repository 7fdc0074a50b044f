"""The data set ``csv``."""

import csv
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import torch

from torch_nemo.training.schema import Column, Schema
from torch_nemo.training.splits import Loaded, Split, split_off_test
from torch_nemo.training.tables.cells import key
from torch_nemo.training.tables.features import encode, learn_column
from torch_nemo.training.tables.table import Dialect, Table, read_table
from torch_nemo.training.tables.targets import Goal, learn_classes, read_targets


@dataclass(frozen=True)
class Roles:
    """What the columns are for. The fields are the data module's options of the same names."""

    target: str | None = None
    task: Goal = "auto"
    categorical: str | None = None
    ignore: str | None = None


def load_table(
    root: Path, test_root: Path | None, roles: Roles, dialect: Dialect, saved: Schema | None
) -> Loaded:
    """The splits of a CSV file, encoded by the ``saved`` schema, or by one made from the training rows."""
    if roles.target is None:
        raise ValueError("a table needs --data.target COLUMN, the name of the column to predict")
    if saved is None:
        table = read_table(root, [roles.target, *_names(roles.categorical), *_names(roles.ignore)], dialect)
        target = table.names[key(roles.target)]
        schema = Schema(target=target, class_names=learn_classes(table, target, roles.task))
    else:
        _check_roles(roles, saved)
        table, schema = read_table(root, [roles.target, *_column_names(saved)], dialect), saved
    targets = read_targets(table, roles.target, schema.class_names)
    train = np.flatnonzero(~np.isnan(targets))
    if test_root is None:
        groups = np.zeros(len(train)) if schema.class_names is None else targets[train]
        train, test = (train[part] for part in split_off_test(groups))
    if saved is None:
        scale = [float(targets[train].mean()), float(targets[train].std()) or 1.0]
        columns = _learn_columns(table, roles, train)
        schema = replace(schema, columns=columns, target_scale=None if schema.class_names else scale)
    inputs = encode(table, schema.columns, warn=saved is not None)
    training = _split(inputs, targets, train, schema)
    if test_root is not None:
        table = read_table(test_root, [roles.target, *_column_names(schema)], dialect)
        inputs, targets = encode(table, schema.columns), read_targets(table, roles.target, schema.class_names)
        test = np.flatnonzero(~np.isnan(targets))
    return Loaded(training, _split(inputs, targets, test, schema), schema)


def _split(inputs: torch.Tensor, targets: np.ndarray, rows: np.ndarray, schema: Schema) -> Split:
    labels = torch.from_numpy(targets[rows])
    return Split(inputs[rows], labels.long() if schema.class_names else labels.float())


def _learn_columns(table: Table, roles: Roles, rows: np.ndarray) -> list[Column]:
    unused = {key(name) for name in (roles.target or "", *_names(roles.ignore))}
    categorical = set(map(key, _names(roles.categorical)))
    names = [name for name in table.names.values() if key(name) not in unused]
    columns = list(
        filter(None, (learn_column(table, name, rows, key(name) in categorical) for name in names))
    )
    if not columns:
        raise ValueError(f"{table.path} has no usable column besides the target")
    return columns


def _check_roles(roles: Roles, saved: Schema) -> None:
    """Refuse options that the checkpoint's schema would silently overrule."""
    if not saved.columns:
        raise ValueError("the checkpoint was not trained on a CSV file, so it knows no columns")
    used = {key(column.name): column for column in saved.columns}
    numeric = {name for name, column in used.items() if column.categories is None}
    conflicts = {
        "target": key(roles.target or "") in used,
        "task": roles.task not in ("auto", "classification" if saved.class_names else "regression"),
        "categorical": not numeric.isdisjoint(map(key, _names(roles.categorical))),
        "ignore": not used.keys().isdisjoint(map(key, _names(roles.ignore))),
    }
    for option, conflict in conflicts.items():
        if conflict:
            raise ValueError(
                f"data.{option} is {getattr(roles, option)!r}, but the checkpoint was trained otherwise"
            )


def _column_names(schema: Schema) -> list[str]:
    return [column.name for column in schema.columns]


def _names(option: str | None) -> list[str]:
    """The names in a list with commas."""
    return [name for row in csv.reader([option or ""], skipinitialspace=True) for name in row if name.strip()]
