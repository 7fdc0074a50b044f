"""The parts of a data set, how a test part is drawn, and a part's statistics."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_nemo.training.schema import Schema

TEST_EVERY = 5


class Split(NamedTuple):
    """Inputs ``(N, C, H, W)`` or ``(N, features)``, as bytes or floats, and their labels ``(N,)``."""

    inputs: Tensor
    labels: Tensor


class Loaded(NamedTuple):
    """A data set as read from its files."""

    train: Split
    test: Split
    schema: Schema


class Moments(NamedTuple):
    """Each channel's mean, and its standard deviation, or 1 where it is constant."""

    mean: list[float]
    std: list[float]


def split_off_test(groups: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The indices for training, and those for testing: a fifth of each group, the same in every run."""
    if len(groups) < TEST_EVERY:
        raise ValueError(f"a test split needs at least {TEST_EVERY} labelled samples, got {len(groups)}")
    order = torch.randperm(len(groups), generator=torch.Generator().manual_seed(0)).numpy()
    order = order[np.argsort(groups[order], kind="stable")]
    is_test = np.zeros(len(groups), bool)
    is_test[order[TEST_EVERY - 1 :: TEST_EVERY]] = True
    return np.flatnonzero(~is_test), np.flatnonzero(is_test)


def moments(batches: Iterable[Tensor]) -> Moments:
    """Those of batches ``(N, channels, *)`` of floats."""
    sums, count = torch.zeros((), dtype=torch.float64), 0
    for batch in batches:
        values = batch.double().transpose(0, 1).flatten(1)
        sums = sums + torch.stack([values.sum(1), values.square().sum(1)])
        count += values.shape[1]
    mean, square = sums / count
    variance = square - mean**2
    return Moments(mean.tolist(), torch.where(variance > 1e-12 * square, variance, 1).sqrt().tolist())
