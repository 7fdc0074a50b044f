"""Nested dissection whose small patches are eliminated in the kernel. PyTorch's products do the rest."""

from functools import lru_cache
from typing import NamedTuple

import torch
from torch import Tensor

from torch_nemo.backends.base import Declined, Equation, Plan
from torch_nemo.backends.dissection.backend import Dissection, grid_of
from torch_nemo.backends.dissection.elimination import Factors, Paths, add_at, at
from torch_nemo.backends.dissection.fronts import LARGE_PIXELS, Fronts, Shape, front_of
from torch_nemo.backends.native import library
from torch_nemo.solution import Outcome

#: The kernel cuts a patch down to this many pixels.
_LEAF_PIXELS = 4
#: In the order of ``Stage`` in ``kernel.h``.
_ELIMINATE, _HAND_ON, _FOLLOW = range(3)


class _Table(NamedTuple):
    """The ``Patch`` records of ``patches.h``, for one shape and for all that it is cut into."""

    table: Tensor
    root: int
    #: In vectors, for each triangle.
    factor_size: int
    workspace: int


@lru_cache(maxsize=64)
def _table(root: Shape, neighbours: int, stride: int, plane: int) -> _Table:
    numbers: list[int] = []
    written: dict[Shape, tuple[int, int, int]] = {}

    def append(values: list[int]) -> int:
        numbers.extend(values)
        return len(numbers) - len(values)

    def write(shape: Shape) -> tuple[int, int, int]:
        """The record's index, the size of its factors, and that of its workspace."""
        if shape in written:
            return written[shape]
        front = front_of(shape, neighbours, stride, plane, _LEAF_PIXELS)
        k = len(front.seam)
        n = k + len(front.border)
        factor_size = _rows_size(k, n)
        behind = n  # The links of one row are put behind the front.
        halves = []
        for half in front.halves:
            index, its_factor_size, its_workspace = write(half.shape)
            halves += [index, half.corner, append(half.slots)]
            factor_size += its_factor_size
            behind = max(behind, its_workspace)
        lists = [append(front.seam), append([number for link in front.links for number in link])]
        sizes = [k, n - k, len(front.links), len(front.halves), factor_size]
        index = append(sizes + lists + (halves or [0] * 6))
        written[shape] = index, factor_size, _rows_size(n, n) + behind
        return written[shape]

    found = write(root)
    return _Table(torch.tensor(numbers, device="cpu"), *found)


def _rows_size(rows: int, n: int) -> int:
    return rows * (n + 1) - rows * (rows - 1) // 2


class _Patches:
    """The factor of a batch of small patches, in the kernel's own layout."""

    def __init__(self, each: Fronts, table: _Table, entries: Tensor, symmetric: bool, paths: bool) -> None:
        self._border = each.corners[:, None] + each.border
        # The layout depends on the vectors' width, so all stages must use one instruction set.
        self._instruction_set = library.machine.instruction_set
        width = (16 << self._instruction_set) // entries.element_size()
        tiles = -(-len(entries) * len(each.corners) // width)
        self._job = {
            "samples": len(entries),
            "count": len(each.corners),
            "plane": entries.shape[2],
            "symmetric": symmetric,
            "paths": paths,
            "corners": each.corners,
            "table": table.table,
            "root": table.root,
            "workspace": table.workspace,
            # PyTorch aligns its memory for the widest vectors.
            "factors": entries.new_empty(tiles, 1 if symmetric else 2, table.factor_size, width),
        }

    def eliminate(self, entries: Tensor) -> Tensor:
        patches, m = self._border.shape
        remainder = entries.new_empty(len(entries), patches, m, m + 1)
        self._run(_ELIMINATE, entries, remainder, False)
        return remainder

    def hand_on(self, x: Tensor, transposed: bool) -> None:
        gains = x.new_empty(*x.shape[:2], self._border.numel())
        self._run(_HAND_ON, x, gains, transposed)
        add_at(x, self._border.flatten(), gains)

    def follow(self, x: Tensor, transposed: bool) -> None:
        self._run(_FOLLOW, x, at(x, self._border), transposed)

    def _run(self, stage: int, picture: Tensor, borders: Tensor, transposed: bool) -> None:
        settings = self._instruction_set, *library.machine.settings(picture)[1:]
        given = {"planes": picture.shape[1], "picture": picture, "borders": borders}
        library.kernel.patches(settings, stage=stage, transposed=transposed, **given, **self._job)


class NativeFactors(Factors):
    leaf_pixels = LARGE_PIXELS - 1

    def _eliminate(self, each: Fronts, entries: Tensor, remainders: dict[Shape, Tensor]) -> Tensor:
        if each.halves:
            return super()._eliminate(each, entries, remainders)
        _, planes, plane = entries.shape
        table = _table(each.shape, planes - 1, self._size[1] + 2, plane)
        patches = _Patches(each, table, entries, self._symmetric, isinstance(self._arithmetic, Paths))
        self._factors.append(patches)
        return patches.eliminate(entries)


class NativeDissection(Dissection):
    name = "native"
    factors = NativeFactors

    def solve(self, equation: Equation, plan: Plan, keeps_image: bool) -> Outcome | Declined:
        grid = grid_of(equation)
        if grid is None:
            return Declined()
        if reason := library.obstacle(equation.c, grid.links, grid.slack):
            return Declined(reason)
        return super().solve(equation, plan, keeps_image)

    def reaching(self, linked: Tensor, known: Tensor, symmetric: bool) -> Tensor | Declined:
        if reason := library.obstacle(linked, known):
            return Declined(reason)
        return super().reaching(linked, known, symmetric)
