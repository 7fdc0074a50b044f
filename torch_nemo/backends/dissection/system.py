"""A grid's equation ``Mx = c``, ready to be solved: its factors, and its residuals with their rounding."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_nemo.backends.dissection.elimination import Arithmetic, Factors
from torch_nemo.maps.grid import OFFSETS, Grid, at_offsets

#: The rounding of a residual, as a share of the sum of its terms' sizes. It has ten terms at most.
_ROUNDING = 16 * torch.finfo(torch.float64).eps


class Residual(NamedTuple):
    value: Tensor
    #: The exact residual is within this of the value, entry by entry.
    rounding: Tensor

    @classmethod
    def of_zero(cls, c: Tensor) -> "Residual":
        """The residual of ``x = 0``. Its rounding allows for that of ``c``, and for underflow."""
        return cls(c, c.abs().mul_(_ROUNDING).add_(torch.finfo(c.dtype).tiny))

    def most(self) -> Tensor:
        return self.value.abs().add_(self.rounding)


class System:
    """It keeps no reference to the grid, whose links decide for how long it is kept."""

    def __init__(self, grid: Grid, factors: type[Factors]) -> None:
        # A pixel with no links, such as a pinned one, is known at once. A link to it is slack for its
        # listener. Without such links, a symmetric grid's factors take half the memory.
        self._is_lone = grid.links.sum(1, keepdim=True) == 0
        to_lone = grid.links * torch.cat(at_offsets(self._is_lone, grid.offsets), 1)
        slack = grid.slack + to_lone.sum(1, keepdim=True)
        self._factors = factors(to_lone.neg_().add_(grid.links), slack, grid.symmetric, Arithmetic())
        #: An upper bound on ``η = M⁻¹ diag(M)``, once a forward solve has found one.
        self.eta: Tensor | None = None

    def solve(self, grid: Grid, c: Tensor, transposed: bool) -> Tensor:
        if transposed:
            w = self._factors.solve(c, transposed=True)
            return torch.where(self._is_lone, (c + grid.from_listeners(w)) / grid.slack, w)
        known, heard = torch.where(self._is_lone, c / grid.slack, 0), c.clone()
        for link, there in zip(grid.links.split(1, 1), at_offsets(known, grid.offsets), strict=True):
            heard.addcmul_(link, there)
        return self._factors.solve(heard)


class Differences(NamedTuple):
    """``M`` or ``Mᵀ`` as ``x ↦ slack x + Σ links (x − neighbour)``, so that little is rounded."""

    links: Tensor
    slack: Tensor
    #: The sum of the sizes of the terms that make up the slack.
    slack_size: Tensor

    @classmethod
    def of(cls, grid: Grid, transposed: bool) -> "Differences":
        if not transposed:
            return cls(grid.links, grid.slack, grid.slack)
        pairs = zip(grid.links.split(1, 1)[::-1], grid.offsets, strict=True)
        back = torch.cat([at_offsets(link, [offset])[0] for link, offset in pairs], 1)
        imbalance = grid.links - back
        slack = grid.slack + imbalance.sum(1, keepdim=True)
        return cls(back, slack, grid.slack + imbalance.abs_().sum(1, keepdim=True))

    def after_move(self, residual: Residual, move: Tensor) -> Residual:
        """The residual of ``x + move``, from that of ``x``. That sum is not formed, so it is not rounded."""
        value = torch.addcmul(residual.value, self.slack, move, value=-1)
        term = move.abs()
        sizes = residual.value.abs().addcmul_(self.slack_size, term)
        neighbours = at_offsets(move, OFFSETS[self.links.shape[1]])
        for link, there in zip(self.links.split(1, 1), neighbours, strict=True):
            value.addcmul_(link, torch.sub(there, move, out=term))
            sizes.addcmul_(link, term.abs_())
        return Residual(value, torch.add(residual.rounding, sizes, alpha=_ROUNDING, out=sizes))
