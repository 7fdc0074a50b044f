"""Eliminate a grid's pixels, front by front, and solve with what that leaves.

A front holds only links and slack, which are never negative. Elimination adds the ways through the seam to
the links of the border, and each pivot is its row's sum. So nothing cancels from one front to the next.
"""

from collections import Counter
from typing import NamedTuple, Protocol

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_nemo.backends.dissection.fronts import Fronts, Shape, evenly_cut, fronts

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


class Factor(Protocol):
    """That of a batch of patches. A solve works in place, on ``(samples, channels, places)``."""

    def hand_on(self, x: Tensor, transposed: bool) -> None:
        """Each seam hands its share of the right side to its border."""

    def follow(self, x: Tensor, transposed: bool) -> None:
        """Each seam follows from its border, which is solved."""


class _Seams(NamedTuple):
    arithmetic: Arithmetic
    #: ``(patches, pixels)``: their places in the picture.
    seam: Tensor
    border: Tensor
    #: ``(samples, patches, seam, seam)``.
    inverse: Tensor
    #: ``(samples, patches, seam, border)``: the share of each border pixel's value in each seam pixel's.
    right: Tensor
    #: The same for the transposed problem.
    left: Tensor

    def hand_on(self, x: Tensor, transposed: bool) -> None:
        own = self.arithmetic.limit(at(x, self.seam)).transpose(1, 2)
        gains = own @ (self.right if transposed else self.left)
        add_at(x, self.border.flatten(), gains.transpose(1, 2).flatten(2))

    def follow(self, x: Tensor, transposed: bool) -> None:
        own = at(x, self.seam).transpose(1, 2) @ (self.inverse if transposed else self.inverse.mT)
        own += at(x, self.border).transpose(1, 2) @ (self.left if transposed else self.right).mT
        values = self.arithmetic.limit(own).transpose(1, 2).flatten(2)
        x.scatter_(2, self.seam.flatten().expand_as(values), values)


class Factors:
    """``M``, eliminated. The arguments are those of a ``Grid``, but ``symmetric`` has no exceptions."""

    #: A patch of up to this many pixels is eliminated whole, as its own seam.
    leaf_pixels = 12

    def __init__(self, links: Tensor, slack: Tensor, symmetric: bool, arithmetic: Arithmetic) -> None:
        self._arithmetic = arithmetic
        self._symmetric = symmetric
        self._size = evenly_cut(*links.shape[2:])
        self._factors: list[Factor] = []
        # The pixels that are added have no links, and a slack of 1.
        entries = torch.cat([self._padded(links, 0), self._padded(slack, 1)], 1).flatten(2)
        order = fronts(*self._size, links.shape[1], self.leaf_pixels, links.device)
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
            add_at(front, each.targets, at(entries.flatten(1), each.corners[some, None] + each.sources))
            for half, target in zip(each.halves, targets, strict=True):
                add_at(front, target, remainders[half.shape][:, half.first :][:, some].flatten(2))
            front = front.unflatten(2, (k + m, k + m + 1))
            front[..., :k, :k].diagonal(dim1=-2, dim2=-1).zero_()  # A way back to itself changes no pixel.
            inverse[:, some] = own = self._arithmetic.invert(front[..., :k, :])
            onward = own @ front[..., :k, k:]
            right[:, some] = onward[..., :m]
            if not self._symmetric:
                left[:, some] = own.mT @ front[..., k:, :k].mT
            torch.add(front[..., k:, k:], front[..., k:, :k] @ onward, out=remainder[:, some])
        seam, border = (each.corners[:, None] + places for places in (each.seam, each.border))
        self._factors.append(_Seams(self._arithmetic, seam, border, inverse, right, left))
        return self._arithmetic.limit(remainder)

    def solve(self, c: Tensor, transposed: bool = False) -> Tensor:
        """``M⁻¹c`` or ``M⁻ᵀc``, for ``c`` of the shape ``(samples, channels, height, width)``."""
        x = self._padded(c, 0)
        flat = x.flatten(2)
        for factor in self._factors:
            factor.hand_on(flat, transposed)
        for factor in reversed(self._factors):
            factor.follow(flat, transposed)
        return x[..., 1 : 1 + c.shape[2], 1 : 1 + c.shape[3]]

    def _padded(self, picture: Tensor, value: float) -> Tensor:
        height, width = self._size
        margins = 1, 1 + width - picture.shape[3], 1, 1 + height - picture.shape[2]
        return pad(picture, margins, value=value).contiguous()


def _flat_slots(slots: Tensor, size: int) -> Tensor:
    """Where each entry of a half's remainder lies in the flattened front, which has ``size`` rows."""
    return torch.add(pad(slots, (0, 1), value=size), slots[:, None], alpha=size + 1).flatten()


def at(values: Tensor, places: Tensor) -> Tensor:
    """``values[..., places]``, at less cost on a CPU."""
    return values.gather(-1, places.flatten().expand(*values.shape[:-1], -1)).unflatten(-1, places.shape)


def add_at(totals: Tensor, places: Tensor, values: Tensor) -> None:
    totals.scatter_add_(-1, places.expand_as(values), values)
