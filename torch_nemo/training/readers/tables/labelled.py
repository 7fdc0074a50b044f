"""A table with a target: what its columns are for, and the schema that is learned from it."""

import csv
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np

from torch_nemo.training.readers.tables.cells import key
from torch_nemo.training.readers.tables.features import counts_rows, learn_column
from torch_nemo.training.readers.tables.reading import read_table
from torch_nemo.training.readers.tables.table import Dialect, Table, warn
from torch_nemo.training.readers.tables.targets import Goal, learn_classes, read_targets
from torch_nemo.training.schema import Column, Schema

#: An option that names a column. A config gives the column ``3`` of a file with no header as a number.
ColumnName = str | int | None


@dataclass(frozen=True)
class Roles:
    """What the columns are for. The fields are the data module's options of the same names.

    Args:
        target: The table's column to predict.
        task: Whether the target holds classes or a quantity.
        categorical: The columns whose numbers name categories, with commas between them.
        ignore: The columns to leave out, with commas between them.
        id: A column that identifies the rows. It is no input, and predict writes it first.
    """

    target: str | None = None
    task: Goal = "auto"
    categorical: str | None = None
    ignore: str | None = None
    id: str | None = None
    group: str | None = None

    @property
    def set_aside(self) -> list[str]:
        """The columns that are no inputs."""
        return [*filter(None, (self.target, self.id, self.group)), *listed(self.ignore)]


Options = TypeVar("Options", Roles, Dialect)


def from_options(kind: type[Options], options: Mapping[str, Any]) -> Options:
    """The ``Roles`` or the ``Dialect`` among a data module's options."""
    given = {field.name: options[field.name] for field in fields(kind) if field.name in options}
    numbered: dict[str, Any] = {name: str(value) for name, value in given.items() if type(value) is int}
    return kind(**given | numbered)


def listed(option: str | None) -> list[str]:
    """The names in a list with commas."""
    return [name for row in csv.reader([option or ""], skipinitialspace=True) for name in row if name.strip()]


class Labelled(NamedTuple):
    table: Table
    #: Each row's quantity or class, with NaN where it has none.
    targets: np.ndarray
    #: A checkpoint's schema, or a new one that has no columns yet.
    schema: Schema


def read_labelled(path: Path, roles: Roles, dialect: Dialect, saved: Schema | None) -> Labelled:
    """A table and its targets, as the ``saved`` schema reads them if there is one."""
    if roles.target is None:
        raise ValueError("a table needs --data.target COLUMN, the name of the column to predict")
    if saved is None:
        table = read_table(path, [*roles.set_aside, *listed(roles.categorical)], dialect)
        target = table.names[key(roles.target)]
        schema = Schema(
            target=target,
            class_names=learn_classes(table, target, roles.task),
            unnamed_columns=len(table.names) if dialect.header is False else None,
        )
    else:
        _check_roles(roles, saved)
        wanted = [*filter(None, (roles.target, roles.group)), *(column.name for column in saved.columns)]
        table, schema = read_table(path, wanted, dialect), saved
    return Labelled(table, read_targets(table, roles.target, schema.class_names), schema)


def read_unlabelled(path: Path, schema: Schema, dialect: Dialect, also: Sequence[str] = ()) -> Table:
    """A table that has the schema's columns and ``also`` some others. It need not have the target."""
    wanted = [*(column.name for column in schema.columns), *also]
    if dialect.header is not False or schema.unnamed_columns is None:
        return read_table(path, wanted, dialect)
    table = read_table(path, (), dialect)
    numbers = [str(number + 1) for number in range(schema.unnamed_columns)]
    if len(table.names) == len(numbers) - 1:  # The columns after the target have moved up by one.
        numbers.remove(schema.target or "")
    if len(table.names) != len(numbers):
        raise ValueError(
            f"{path} has {len(table.names)} columns. With no header, it needs the "
            f"{schema.unnamed_columns} of training, or those without the target"
        )
    columns = dict(zip(numbers, table.columns.values(), strict=True))
    return replace(table, names={number: number for number in numbers}, columns=columns)


def learn_columns(table: Table, roles: Roles, rows: np.ndarray) -> list[Column]:
    """How to encode each column that is an input, going by these rows."""
    unused, categorical = set(map(key, roles.set_aside)), set(map(key, listed(roles.categorical)))
    names = [name for name in table.names.values() if key(name) not in unused]
    columns = list(
        filter(None, (learn_column(table, name, rows, key(name) in categorical) for name in names))
    )
    for column in columns:
        if len(columns) > 1 and counts_rows(table, column):
            warn(
                f"{table.path}: the column {column.name!r} counts the rows, and is used as an input. If it "
                f"only identifies them, pass --data.id {column.name!r}"
            )
    return columns


def _check_roles(roles: Roles, saved: Schema) -> None:
    """Refuse options that the checkpoint's schema would silently overrule."""
    if saved.target is None:
        raise ValueError("the checkpoint was not trained on a CSV file, so it knows no columns")
    used = {key(column.name): column for column in saved.columns}
    numeric = {name for name, column in used.items() if column.categories is None}
    conflicts = {
        "target": key(roles.target or "") in used,
        "task": roles.task not in ("auto", "classification" if saved.class_names else "regression"),
        "categorical": not numeric.isdisjoint(map(key, listed(roles.categorical))),
        "ignore": not used.keys().isdisjoint(map(key, listed(roles.ignore))),
        "id": key(roles.id or "") in used,
    }
    for option, conflict in conflicts.items():
        if conflict:
            raise ValueError(
                f"data.{option} is {getattr(roles, option)!r}, but the checkpoint was trained otherwise"
            )
