"""How inputs are standardised on their way into a network, and outputs brought back to their units."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torch_nemo.nn.normalize import Denormalize, Normalize
from torch_nemo.training.schema import TargetScale


class Moments(NamedTuple):
    """What is subtracted from each channel, and what it is then divided by."""

    mean: list[float]
    std: list[float]


def moments(batches: Iterable[Tensor]) -> Moments:
    """Each channel's mean and standard deviation in batches ``(N, channels, *)``. A constant one gets 1.

    A table's column that holds only 0 and 1, or mostly zeros, keeps its zero, and its other values are
    brought to a size of 1. Standardising it would make its rare values huge.
    """
    sums, count, is_table = torch.zeros((), dtype=torch.float64), 0, False
    for batch in batches:
        values, is_table = batch.double().transpose(0, 1).flatten(1), batch.dim() == 2
        parts = values.sum(1), values.square().sum(1), (values != 0).sum(1), (values == 1).sum(1)
        sums, count = sums + torch.stack(parts), count + values.shape[1]
    mean, square, nonzero, ones = sums / max(count, 1)
    variance = square - mean**2
    std = torch.where(variance > 1e-12 * square, variance, 1).sqrt()
    if is_table:
        is_sparse = (nonzero > 0) & ((nonzero == ones) | (nonzero < 0.5))
        mean, std = mean.where(~is_sparse, 0), std.where(~is_sparse, (square / nonzero).sqrt())
    return Moments(mean.tolist(), std.tolist())


def standardising(mean: Sequence[float] | None, std: Sequence[float] | None) -> nn.Module:
    return nn.Identity() if mean is None or std is None else Normalize(mean, std)


def unstandardising(scale: TargetScale | None) -> list[nn.Module]:
    """For a regression, the module that turns standardised outputs into the targets' units."""
    if scale is None:
        return []
    shifts = [-centre / spread for centre, spread in zip(scale.mean, scale.std, strict=True)]
    return [Denormalize(shifts, [1 / spread for spread in scale.std])]
