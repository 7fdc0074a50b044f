"""The order of elimination, which depends only on a picture's size.

A line of pixels, the **seam**, cuts a patch in two, and each half is cut again until it is small. Once the
halves are eliminated, the seam is linked only to itself and to the ring of pixels around the patch, the
**border**. Seam and border make the patch's **front**. Patches of one shape are eliminated as one batch.

A pixel's **place** is its index in the flattened picture, after that has been padded by one on each side.
"""

from collections import defaultdict
from functools import lru_cache
from typing import NamedTuple

import torch
from torch import Tensor

from torch_nemo.maps.grid import OFFSETS

Pixel = tuple[int, int]

#: A patch of up to this many pixels is eliminated whole, as its own seam.
_LEAF_PIXELS = 12
#: A smaller patch at the picture's edge takes the padding for its border, and so joins the inner ones' batch.
_LARGE_PIXELS = 2000


class Shape(NamedTuple):
    height: int
    width: int
    #: Whether the border has its top, bottom, left and right side.
    sides: tuple[bool, bool, bool, bool]


class Half(NamedTuple):
    """Where the halves of a batch of patches are."""

    shape: Shape
    #: The index of the first one among the patches of that shape. The others follow it.
    first: int
    #: For each pixel of a half's border, its index in the front of the whole patch.
    slots: Tensor


class Fronts(NamedTuple):
    """The patches of one shape. Places count from a patch's ``corner``."""

    shape: Shape
    corners: Tensor
    seam: Tensor
    border: Tensor
    halves: list[Half]
    #: The picture's own links that start or end in the seam: their places in the flattened links, and in the
    #: flattened front. The front has a row for each of its pixels, and one more column, for the slack.
    sources: Tensor
    targets: Tensor


@lru_cache(maxsize=16)
def fronts(height: int, width: int, neighbours: int, device: torch.device) -> list[Fronts]:
    """All batches, each after those that hold its halves."""
    stride, plane = width + 2, (height + 2) * (width + 2)

    def indices(values: list[int]) -> Tensor:
        return torch.tensor(values, dtype=torch.int64, device=device)

    def place(pixel: Pixel) -> int:
        return pixel[0] * stride + pixel[1]

    waiting: defaultdict[Shape, list[Tensor]] = defaultdict(list)
    waiting[Shape(height, width, (False, False, False, False))].append(indices([place((1, 1))]))
    found = []
    while waiting:
        shape = max(waiting, key=lambda each: each.height * each.width)  # No patch that is left holds it.
        corners = torch.cat(waiting.pop(shape))
        seam, parts = _cut(shape)
        border = _border(shape, neighbours)
        slots = {pixel: slot for slot, pixel in enumerate(seam + border)}
        halves = []
        for (down, right), part in parts:
            # A pixel of the padding that this front lacks has no links, so any slot will do for it.
            own = [slots.get((i + down, j + right), 0) for i, j in _border(part, neighbours)]
            halves.append(Half(part, sum(map(len, waiting[part])), indices(own)))
            waiting[part].append(corners + place((down, right)))
        links = _own_links(slots, len(seam), neighbours)
        sources = indices([channel * plane + place(pixel) for channel, pixel, _ in links])
        targets = indices([slots[pixel] * (len(slots) + 1) + column for _, pixel, column in links])
        seam_places, border_places = (indices(list(map(place, pixels))) for pixels in (seam, border))
        found.append(Fronts(shape, corners, seam_places, border_places, halves, sources, targets))
    return found[::-1]


def _cut(shape: Shape) -> tuple[list[Pixel], list[tuple[Pixel, Shape]]]:
    """The seam, and each half with its corner."""
    height, width, (top, bottom, left, right) = shape
    if height * width <= _LEAF_PIXELS:
        return [(i, j) for i in range(height) for j in range(width)], []
    if height > width:
        row = height // 2
        upper = Shape(row, width, (top, True, left, right))
        lower = Shape(height - row - 1, width, (True, bottom, left, right))
        return [(row, j) for j in range(width)], [((0, 0), _common(upper)), ((row + 1, 0), _common(lower))]
    column = width // 2
    first = Shape(height, column, (top, bottom, left, True))
    second = Shape(height, width - column - 1, (top, bottom, True, right))
    return [(i, column) for i in range(height)], [
        ((0, 0), _common(first)),
        ((0, column + 1), _common(second)),
    ]


def _common(shape: Shape) -> Shape:
    """A small patch gets all its sides, unless it lacks two opposite ones, as all do in a thin picture."""
    if shape.height * shape.width >= _LARGE_PIXELS:
        return shape
    top, bottom, left, right = shape.sides
    return shape._replace(sides=(top or bottom, top or bottom, left or right, left or right))


def _border(shape: Shape, neighbours: int) -> list[Pixel]:
    height, width, (top, bottom, left, right) = shape
    rows = [-1] * top + [height] * bottom
    columns = [-1] * left + [width] * right
    corners = [(i, j) for i in rows for j in columns] if neighbours == 8 else []
    return (
        [(i, j) for i in rows for j in range(width)]
        + [(i, j) for j in columns for i in range(height)]
        + corners
    )


def _own_links(slots: dict[Pixel, int], seam_size: int, neighbours: int) -> list[tuple[int, Pixel, int]]:
    """Each link's channel, its listener, and the slot that it listens to. The slack is one more channel."""
    links = []
    for (i, j), slot in slots.items():
        for channel, (down, right) in enumerate(OFFSETS[neighbours]):
            other = slots.get((i + down, j + right))
            if other is not None and min(slot, other) < seam_size:
                links.append((channel, (i, j), other))
        if slot < seam_size:
            links.append((neighbours, (i, j), len(slots)))
    return links
