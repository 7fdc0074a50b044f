"""Eliminate a grid's pixels, front by front, and solve with what that leaves.

A front holds only links and slack, which are never negative. Elimination adds the ways through the seam to
the links of the border, and each pivot is its row's sum. So nothing cancels from one front to the next.
"""

from collections import Counter
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_nemo.backends.dissection.fronts import Fronts, Shape, fronts

#: The entries of the fronts that are worked on at once: on a CPU as many as fit its cache, and else more.
_CPU_ENTRIES = 2**19
_DEVICE_ENTRIES = 2**25


class Arithmetic:
    """Ordinary numbers, which solve ``Mx = c``."""

    def invert(self, rows: Tensor) -> Tensor:
        """The inverse of the seam's own block of ``M``, from the seam's ``rows`` of a front."""
        block = -rows[..., : rows.shape[-2]]
        block.diagonal(dim1=-2, dim2=-1).copy_(rows.sum(-1))
        # Each column of the transpose is dominated by its diagonal, so no rows are swapped.
        return torch.linalg.inv_ex(block.mT).inverse.mT

    def limit(self, values: Tensor) -> Tensor:
        return values


class Paths(Arithmetic):
    """A number says only whether it is 0. Then ``x`` is positive where a path leads to a positive ``c``."""

    def invert(self, rows: Tensor) -> Tensor:
        reach = rows[..., : rows.shape[-2]].sign()
        reach.diagonal(dim1=-2, dim2=-1).fill_(1)
        for _ in range((rows.shape[-2] - 1).bit_length()):
            reach = (reach @ reach).sign_()
        return reach

    def limit(self, values: Tensor) -> Tensor:
        return values.sign_()


class _Factor(NamedTuple):
    """Of a batch of patches. Each tensor starts with the dimensions ``(samples, patches)``."""

    fronts: Fronts
    inverse: Tensor
    #: ``(…, seam, border)``: the share of each border pixel's value in each seam pixel's.
    right: Tensor
    #: The same for the transposed problem.
    left: Tensor


class Factors:
    """``M``, eliminated. The arguments are those of a ``Grid``, but ``symmetric`` has no exceptions."""

    def __init__(self, links: Tensor, slack: Tensor, symmetric: bool, arithmetic: Arithmetic) -> None:
        self._arithmetic = arithmetic
        self._symmetric = symmetric
        self._factors: list[_Factor] = []
        entries = pad(torch.cat([links, slack], 1), (1, 1, 1, 1)).flatten(1)
        order = fronts(*links.shape[2:], links.shape[1], links.device)
        uses = Counter(half.shape for each in order for half in each.halves)
        remainders: dict[Shape, Tensor] = {}
        for each in order:
            remainders[each.shape] = self._eliminate(each, entries, remainders)
            uses.subtract(half.shape for half in each.halves)
            for shape in {half.shape for half in each.halves if not uses[half.shape]}:
                del remainders[shape]

    def _eliminate(self, each: Fronts, entries: Tensor, remainders: dict[Shape, Tensor]) -> Tensor:
        """Keep the factor of these patches, and return the links and the slack that their borders gain."""
        samples, patches, k, m = len(entries), len(each.corners), len(each.seam), len(each.border)
        inverse = entries.new_empty(samples, patches, k, k)
        right = entries.new_empty(samples, patches, k, m)
        left = right if self._symmetric else torch.empty_like(right)
        remainder = entries.new_empty(samples, patches, m, m + 1)
        targets = [_flat_slots(half.slots, k + m) for half in each.halves]
        step = 1 + (_CPU_ENTRIES if entries.is_cpu else _DEVICE_ENTRIES) // (samples * (k + m) ** 2)
        for first in range(0, patches, step):
            some = slice(first, min(first + step, patches))
            front = entries.new_zeros(samples, some.stop - first, (k + m) * (k + m + 1))
            _add(front, each.targets, _at(entries, each.corners[some, None] + each.sources))
            for half, target in zip(each.halves, targets, strict=True):
                _add(front, target, remainders[half.shape][:, half.first :][:, some].flatten(2))
            front = front.unflatten(2, (k + m, k + m + 1))
            front[..., :k, :k].diagonal(dim1=-2, dim2=-1).zero_()  # A way back to itself changes no pixel.
            inverse[:, some] = own = self._arithmetic.invert(front[..., :k, :])
            onward = own @ front[..., :k, k:]
            right[:, some] = onward[..., :m]
            if not self._symmetric:
                left[:, some] = own.mT @ front[..., k:, :k].mT
            torch.add(front[..., k:, k:], front[..., k:, :k] @ onward, out=remainder[:, some])
        self._factors.append(_Factor(each, inverse, right, left))
        return self._arithmetic.limit(remainder)

    def solve(self, c: Tensor, transposed: bool = False) -> Tensor:
        """``M⁻¹c`` or ``M⁻ᵀc``, for ``c`` of the shape ``(samples, channels, height, width)``."""
        x = pad(c, (1, 1, 1, 1)).contiguous()
        flat, limit = x.flatten(2), self._arithmetic.limit
        steps = []
        for each, inverse, right, left in self._factors:  # Each seam hands its share of c to its border.
            if transposed:
                inverse, right, left = inverse.mT, left, right
            seam, border = (each.corners[:, None] + places for places in (each.seam, each.border))
            own = limit(_at(flat, seam)).transpose(1, 2)
            _add(flat, border.flatten(), (own @ left).transpose(1, 2).flatten(2))
            steps.append((seam, border, own @ inverse.mT, right))
        for seam, border, own, right in reversed(steps):  # Then each seam follows from its border.
            values = limit(own.add_(_at(flat, border).transpose(1, 2) @ right.mT)).transpose(1, 2).flatten(2)
            flat.scatter_(2, seam.flatten().expand_as(values), values)
        return x[..., 1:-1, 1:-1]


def _flat_slots(slots: Tensor, size: int) -> Tensor:
    """Where each entry of a half's remainder lies in the flattened front, which has ``size`` rows."""
    return torch.add(pad(slots, (0, 1), value=size), slots[:, None], alpha=size + 1).flatten()


def _at(values: Tensor, places: Tensor) -> Tensor:
    """``values[..., places]``, at less cost on a CPU."""
    return values.gather(-1, places.flatten().expand(*values.shape[:-1], -1)).unflatten(-1, places.shape)


def _add(totals: Tensor, places: Tensor, values: Tensor) -> None:
    totals.scatter_add_(-1, places.expand_as(values), values)
