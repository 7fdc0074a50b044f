"""Matrices that carry a bound on their own rounding."""

from dataclasses import dataclass

import torch
from torch import Tensor

EPS = torch.finfo(torch.float64).eps
#: Every product's radius gets this much, which covers underflow.
_FLOOR = 1e-100


def rounding(terms: int) -> float:
    """More than the error of a sum of so many products, as a share of the sum of their sizes."""
    return (terms + 8) * EPS


@dataclass(frozen=True)
class Ball:
    """A float64 matrix. Each exact entry is within ``radius`` of the computed one, ``centre``."""

    centre: Tensor
    radius: Tensor

    @classmethod
    def exact(cls, matrix: Tensor) -> "Ball":
        return cls(matrix, torch.zeros_like(matrix))

    @property
    def size(self) -> Tensor:
        """A bound on the absolute value of each exact entry."""
        return self.centre.abs() + self.radius

    def columns(self, index: Tensor) -> "Ball":
        return Ball(self.centre[:, index], self.radius[:, index])

    def widened(self, width: int) -> "Ball":
        """With columns of zeros added, up to ``width``."""
        added = (0, width - self.centre.shape[1])
        return Ball(*(torch.nn.functional.pad(part, added) for part in (self.centre, self.radius)))

    def above(self, other: "Ball") -> "Ball":
        """These rows, and then those of a matrix that may be wider."""
        own = self.widened(other.centre.shape[1])
        return Ball(torch.cat([own.centre, other.centre]), torch.cat([own.radius, other.radius]))

    def __add__(self, other: "Ball") -> "Ball":
        """The narrower matrix is widened."""
        width = max(self.centre.shape[1], other.centre.shape[1])
        first = self.widened(width)
        second = other.widened(width)
        centre = first.centre + second.centre
        return Ball(centre, (first.radius + second.radius + EPS * centre.abs()) * (1 + rounding(0)))

    def __matmul__(self, other: "Ball") -> "Ball":
        return Ball(self.centre @ other.centre, product_radius(self.centre.abs(), self.radius, other))


def product_radius(size: Tensor, radius: Tensor, right: Ball) -> Tensor:
    """The radius of a product whose left factor has this ``radius``, and a centre of this ``size``.

    It is linear in both. So their sums over many left factors give the sum of those products' radii.
    """
    share = rounding(len(right.centre))
    found = size @ (right.radius + share * right.centre.abs()) + radius @ right.size
    return found * (1 + share) + _FLOOR
