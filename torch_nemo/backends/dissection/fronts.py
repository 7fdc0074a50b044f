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

#: A smaller patch at the picture's edge takes the padding for its border, and so joins the inner ones' batch.
LARGE_PIXELS = 4400


class Shape(NamedTuple):
    height: int
    width: int
    #: Whether the border has its top, bottom, left and right side.
    sides: tuple[bool, bool, bool, bool]


class Half(NamedTuple):
    shape: Shape
    #: The place of its corner, from that of the whole patch.
    corner: int
    #: For each pixel of its border, the index in the front of the whole patch.
    slots: list[int]


class Link(NamedTuple):
    """One of the picture's own links. The front has a row for each pixel, and a last column for the slack."""

    #: Its place in the flattened links, which have the slack as one more channel.
    source: int
    row: int
    column: int


class Front(NamedTuple):
    """That of any patch of one shape. Places count from the patch's corner."""

    seam: list[int]
    border: list[int]
    halves: list[Half]
    #: Those that start or end in the seam.
    links: list[Link]


class Halves(NamedTuple):
    """One half of each patch in a batch."""

    shape: Shape
    #: The index of the first one among the patches of that shape. The others follow it.
    first: int
    slots: Tensor


class Fronts(NamedTuple):
    """The patches of one shape, with their ``Front`` as tensors."""

    shape: Shape
    corners: Tensor
    seam: Tensor
    border: Tensor
    halves: list[Halves]
    #: The places of the links in the flattened links, and in the flattened front.
    sources: Tensor
    targets: Tensor


def evenly_cut(height: int, width: int) -> tuple[int, int]:
    """The next size whose large patches all have equal halves. A side grows by up to 3%."""
    if height * width < LARGE_PIXELS:
        return height, width
    if height > width:
        height, width = evenly_cut(height // 2, width)
        return 2 * height + 1, width
    height, width = evenly_cut(height, width // 2)
    return height, 2 * width + 1


@lru_cache(maxsize=16)
def fronts(height: int, width: int, neighbours: int, leaf_pixels: int, device: torch.device) -> list[Fronts]:
    """All batches, each after those that hold its halves. A patch of up to ``leaf_pixels`` is not cut."""
    stride = width + 2
    plane = (height + 2) * stride

    def indices(values: list[int]) -> Tensor:
        return torch.tensor(values, dtype=torch.int64, device=device)

    waiting: defaultdict[Shape, list[Tensor]] = defaultdict(list)
    waiting[Shape(height, width, (False, False, False, False))].append(indices([stride + 1]))
    found = []
    while waiting:
        shape = max(waiting, key=lambda each: each.height * each.width)  # No patch that is left holds it.
        corners = torch.cat(waiting.pop(shape))
        front = front_of(shape, neighbours, stride, plane, leaf_pixels)
        halves = []
        for half in front.halves:
            halves.append(Halves(half.shape, sum(map(len, waiting[half.shape])), indices(half.slots)))
            waiting[half.shape].append(corners + half.corner)
        columns = len(front.seam) + len(front.border) + 1
        sources = indices([link.source for link in front.links])
        targets = indices([link.row * columns + link.column for link in front.links])
        found.append(
            Fronts(shape, corners, indices(front.seam), indices(front.border), halves, sources, targets)
        )
    return found[::-1]


def front_of(shape: Shape, neighbours: int, stride: int, plane: int, leaf_pixels: int) -> Front:
    """``stride`` and ``plane`` are the sizes of one row and of one channel of the padded picture."""

    def place(pixel: Pixel) -> int:
        return pixel[0] * stride + pixel[1]

    seam, parts = _cut(shape, leaf_pixels)
    border = _border(shape, neighbours)
    slots = {pixel: slot for slot, pixel in enumerate(seam + border)}
    halves = []
    for (down, right), part in parts:
        # A pixel of the padding that this front lacks has no links, so any slot will do for it.
        own = [slots.get((i + down, j + right), 0) for i, j in _border(part, neighbours)]
        halves.append(Half(part, place((down, right)), own))
    links = [
        Link(channel * plane + place(pixel), slots[pixel], column)
        for channel, pixel, column in _own_links(slots, len(seam), neighbours)
    ]
    return Front(list(map(place, seam)), list(map(place, border)), halves, links)


def _cut(shape: Shape, leaf_pixels: int) -> tuple[list[Pixel], list[tuple[Pixel, Shape]]]:
    """The seam, and each half with its corner."""
    height, width, (top, bottom, left, right) = shape
    if height * width <= leaf_pixels:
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
    if shape.height * shape.width >= LARGE_PIXELS:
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
