"""Pixels that listen to their neighbours, on batches ``(batch, channels, height, width)``."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_nemo.maps.base import RecurrentMap

Offset = tuple[int, int]

#: ``(down, right)`` to each of 4 or 8 neighbours. Read backward, each list has the opposite offsets.
OFFSETS: dict[int, tuple[Offset, ...]] = {
    4: ((-1, 0), (0, -1), (0, 1), (1, 0)),
    8: ((-1, -1), (-1, 0), (-1, 1), (0, -1), (0, 1), (1, -1), (1, 0), (1, 1)),
}


def at_offsets(x: Tensor, offsets: Sequence[Offset]) -> list[Tensor]:
    """For each offset, the picture whose pixel ``i`` is ``x[i + offset]``, or 0 if that lies outside."""
    height, width = x.shape[-2:]
    padded = pad(x, (1, 1, 1, 1))
    return [
        padded[..., 1 + down : 1 + down + height, 1 + right : 1 + right + width] for down, right in offsets
    ]


@dataclass(eq=False)
class Grid(RecurrentMap):
    """``A = I − M``, with ``(Mx)_i = slack_i x_i + Σ_j links_ij (x_i − x_j)``. Its equation is ``Mx = c``.

    Each pixel must reach one with some slack. ``docs/theory.md`` shows that ``μ(A) < 1`` then, under weights
    that depend on the links. Differences are taken first, since a strong link would magnify their rounding.
    """

    #: ``(batch, 4 or 8, height, width)``, in the order of ``OFFSETS``, and 0 where a link would lead outside.
    links: Tensor
    #: ``(batch, 1, height, width)``.
    slack: Tensor
    #: ``(batch,)``: how many pixels of each sample reached nothing known, and were set to 0.
    stranded: Tensor
    #: Whether each link is as strong as its reverse, unless it leads to a pixel that has no links.
    symmetric: bool
    #: The name of the dtype that the caller rounds the equilibrium to.
    rounded_to: str

    @property
    def offsets(self) -> tuple[Offset, ...]:
        return OFFSETS[self.links.shape[1]]

    def apply(self, x: Tensor) -> Tensor:
        total = x - self.slack * x
        for link, there in zip(self.links.split(1, 1), at_offsets(x, self.offsets), strict=True):
            total = total + link * (there - x)
        return total

    def apply_transposed(self, w: Tensor) -> Tensor:
        return self.diagonal() * w + self.from_listeners(w)

    def from_listeners(self, w: Tensor) -> Tensor:
        """For each pixel ``j``, ``Σ_i links_ij w_i``."""
        pairs = zip(self.links.split(1, 1), reversed(self.offsets), strict=True)
        return sum((at_offsets(link * w, [back])[0] for link, back in pairs), torch.zeros_like(w))

    def diagonal(self) -> Tensor:
        return 1 - self.totals()

    def totals(self) -> Tensor:
        """The diagonal of ``M``."""
        return self.slack + self.links.sum(1, keepdim=True)

    def gradients(self, w: Tensor, x: Tensor, needed: Sequence[bool]) -> list[Tensor | None]:
        in_links = in_slack = None
        if needed[0]:
            in_links = torch.stack([(w * (there - x)).sum(1) for there in at_offsets(x, self.offsets)], 1)
        if needed[1]:
            in_slack = -(w * x).sum(1, keepdim=True)
        return [in_links, in_slack, None]
