"""The verdict on one iterate, and the one wait for the device in which Python learns it."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

#: A solve is steady while each check finds the residual of every sample below this share of its best.
_STEADY = 0.9


class Summary(NamedTuple):
    """What Python knows of a check, for the whole batch."""

    #: Whether every sample has converged, and whether none has.
    passed: bool
    none_passed: bool
    #: The largest excess among the samples that more steps could help.
    worst: float
    #: Among the samples that have not converged, the largest residual over the best one before it.
    #: It is inf where best iterates are not kept.
    setback: float
    #: Whether some sample that has not converged has stopped improving.
    any_idle: bool
    #: The largest entry of a tensor that was read along with these, if there was one.
    rider: float | None = None

    @property
    def is_steady(self) -> bool:
        return self.setback <= _STEADY


class Check(NamedTuple):
    """The tensors have one entry for each sample."""

    #: The residual in the plain ℓ∞ norm.
    residual: Tensor
    #: The residual over the sample's size, in the norm where that is worst.
    relative: Tensor
    #: The residual in the plain ℓ1 norm, for a cell.
    total: Tensor | None
    #: The relative residual over its limit: a sample has converged at 1 or below.
    excess: Tensor
    #: The samples that more steps would not help; None before there is any.
    stalled: Tensor | None = None

    def summarise(
        self, best: Tensor | None, idle: Tensor | None = None, riding: Tensor | None = None
    ) -> Summary:
        """Read all that the loop needs in one transfer. ``best`` holds the least residuals so far."""
        if not self.excess.numel():
            return Summary(True, False, 0.0, 0.0, False)
        rows = {"excess": self.excess}
        if self.stalled is not None:
            rows["worst"] = self.excess.masked_fill(self.stalled, 0)
        if best is not None:
            rows["setback"] = (self.residual / best).masked_fill_(self.excess <= 1, 0)
        if idle is not None:
            rows["idle"] = idle.to(self.excess.dtype)
        table = torch.stack(list(rows.values())) if len(rows) > 1 else self.excess
        count = len(rows)
        message = table.new_empty(2 * count + (riding is not None))
        torch.aminmax(table.reshape(count, -1), dim=1, out=(message[:count], message[count : 2 * count]))
        if riding is not None:
            torch.amax(riding.flatten(), 0, out=message[-1])
        values = message.tolist()
        least, most = values[0], values[count : 2 * count]
        largest = dict(zip(rows, most, strict=True))
        return Summary(
            passed=most[0] <= 1,
            none_passed=least > 1,
            worst=largest.get("worst", most[0]),
            setback=largest.get("setback", math.inf),
            any_idle=bool(largest.get("idle")),
            rider=None if riding is None else values[-1],
        )
