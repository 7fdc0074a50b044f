"""The parts of a data set, and how they are drawn."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_nemo.training.schema import Schema, TargetScale, offset_of

TEST_EVERY = 5


class Split(NamedTuple):
    """Inputs ``(N, C, H, W)`` or ``(N, features)``, as bytes or floats, and their labels ``(N,)``."""

    inputs: Tensor
    labels: Tensor

    def rows(self, index: Tensor | np.ndarray) -> "Split":
        return Split(*(torch.from_numpy(part.numpy().take(np.asarray(index), 0)) for part in self))


class Loaded(NamedTuple):
    """A data set as read from its files."""

    train: Split
    test: Split
    schema: Schema


def split_off_test(groups: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The indices for training, and those for testing: a fifth of each group, the same in every run."""
    is_test = _places_in_turn(groups, seed=0) == TEST_EVERY - 1
    return np.flatnonzero(~is_test), np.flatnonzero(is_test)


def split_in_three(groups: np.ndarray, seed: int) -> dict[str, np.ndarray]:
    """The indices of each stage. Of each group, three fifths train, a fifth validates and a fifth tests."""
    place = _places_in_turn(groups, seed)
    found = {"train": place % 2 == 0, "val": place == 3, "test": place == 1}
    return {stage: np.flatnonzero(chosen) for stage, chosen in found.items()}


def _places_in_turn(groups: np.ndarray, seed: int) -> np.ndarray:
    """Deal the items into five piles, group by group and in a random order within each."""
    if len(groups) < TEST_EVERY:
        raise ValueError(f"a test split needs at least {TEST_EVERY} labelled samples, got {len(groups)}")
    order = torch.randperm(len(groups), generator=torch.Generator().manual_seed(seed)).numpy()
    places = np.empty(len(groups), int)
    places[order[np.argsort(groups[order].astype(np.min_scalar_type(int(groups.max()))), kind="stable")]] = (
        np.arange(len(groups)) % TEST_EVERY
    )
    return places


def strata(targets: np.ndarray, schema: Schema) -> np.ndarray:
    """The groups that a split keeps in proportion: the classes, or one group for a quantity."""
    return targets if schema.class_names else np.zeros(len(targets))


def with_target_scale(schema: Schema, training_targets: np.ndarray) -> Schema:
    """For a quantity, the schema with its offset and its scale."""
    if schema.class_names:
        return schema
    schema = with_target_offsets(schema, training_targets)
    return replace(schema, target_scale=TargetScale.of(less_offsets(training_targets, schema)))


def with_target_offsets(schema: Schema, targets: np.ndarray) -> Schema:
    columns = targets.reshape(len(targets), -1).T
    offsets = [offset_of(float(np.fmin.reduce(each)), float(np.fmax.reduce(each))) for each in columns]
    return replace(schema, target_offsets=offsets if any(offsets) else [])


def less_offsets(targets: np.ndarray, schema: Schema) -> np.ndarray:
    """The targets as the network knows them."""
    return targets - np.array(schema.target_offsets) if schema.target_offsets else targets


def as_targets(values: np.ndarray, schema: Schema) -> Tensor:
    """Floats for a quantity, or the numbers of classes. A missing target becomes 0."""
    targets = torch.from_numpy(np.nan_to_num(less_offsets(values, schema)))
    return targets.float() if schema.is_regression else targets.long()


def as_float(inputs: Tensor) -> Tensor:
    """Scale bytes to [0, 1], and leave floats as they are."""
    return inputs / 255 if inputs.dtype == torch.uint8 else inputs
