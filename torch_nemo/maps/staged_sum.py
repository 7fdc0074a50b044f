"""Sums of many terms for each node, which stay accurate on a device that has no float64.

Adding terms one by one loses a rounding for each of them. Adding them in small groups, and then the groups
in the same way, loses only those of one group in each stage.
"""

from typing import NamedTuple

import torch
from torch import Tensor

#: The most terms that are added one by one.
_GROUP = 32


class Stage(NamedTuple):
    """Adds each of its terms to one of ``size`` sums."""

    places: Tensor
    size: int

    def add(self, terms: Tensor, chunk: slice = slice(None)) -> Tensor:
        """The sums of the ``terms``, which are those in ``chunk``. It is not in place, for ``vmap``."""
        return terms.new_zeros(self.size, *terms.shape[1:]).index_add(0, self.places[chunk], terms)


def stages(owners: Tensor, nodes: int) -> list[Stage]:
    """The stages that add term ``k`` to node ``owners[k]``. Each takes the sums of the one before."""
    counts = owners.bincount(minlength=nodes)
    if counts.max() <= _GROUP:
        return [Stage(owners, nodes)]
    order = owners.argsort()
    sorted_places = torch.empty_like(order).scatter(0, order, torch.arange(len(order), device=order.device))
    ranks = sorted_places - _starts(counts)[owners]
    groups = (counts + _GROUP - 1) // _GROUP
    owners_of_groups = torch.repeat_interleave(groups)
    first = Stage(_starts(groups)[owners] + ranks // _GROUP, len(owners_of_groups))
    return [first, *stages(owners_of_groups, nodes)]


def _starts(counts: Tensor) -> Tensor:
    return counts.cumsum(0) - counts
