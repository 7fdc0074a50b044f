"""The data set ``csv``."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from torch_nemo.training.readers.tables.features import encode
from torch_nemo.training.readers.tables.labelled import Roles, learn_columns, read_labelled
from torch_nemo.training.readers.tables.table import Dialect
from torch_nemo.training.readers.tables.targets import labelled_rows
from torch_nemo.training.schema import Schema
from torch_nemo.training.splits import Loaded, Split, as_targets, split_off_test, strata, with_target_scale


def load_table(
    root: Path, test_root: Path | None, roles: Roles, dialect: Dialect, saved: Schema | None
) -> Loaded:
    """The splits of a CSV file, encoded by the ``saved`` schema, or by one made from the training rows."""
    table, targets, schema = read_labelled(root, roles, dialect, saved)
    train, test = labelled_rows(table, roles.target or "", targets), np.zeros(0, int)
    if test_root is None:
        train, test = (train[part] for part in split_off_test(strata(targets[train], schema)))
    if saved is None:
        schema = replace(
            with_target_scale(schema, targets[train]), columns=learn_columns(table, roles, train)
        )
        if not schema.columns:
            raise ValueError(f"{table.path} has no usable column besides the target")
    inputs = encode(table, schema.columns, is_new=saved is not None)
    training = Split(inputs, as_targets(targets, schema)).rows(train)
    if test_root is not None:
        table, targets, _ = read_labelled(test_root, roles, dialect, schema)
        inputs, test = encode(table, schema.columns), labelled_rows(table, roles.target or "", targets)
    return Loaded(training, Split(inputs, as_targets(targets, schema)).rows(test), schema)
