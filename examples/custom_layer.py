"""A layer of your own: x = φ(UVᵀx + Bu + b), whose recurrence has a low rank.

A map says how to multiply by A; a layer says how to get c and A from its parameters. The solvers, all
derivatives, the error bound, ``torch.compile`` and ``torch.export`` then work as for the package's layers.
"""

from dataclasses import dataclass

import torch
from torch import Tensor, nn

import torch_nemo as nemo


@dataclass
class LowRank(nemo.maps.RecurrentMap):
    """A = UVᵀ, which is never formed."""

    U: Tensor
    V: Tensor

    def apply(self, x: Tensor) -> Tensor:
        return x @ self.V @ self.U.T

    def apply_transposed(self, w: Tensor) -> Tensor:
        return w @ self.U @ self.V.T

    def diagonal(self) -> Tensor:
        return (self.U * self.V).sum(1)


class LowRankEquilibrium(nemo.nn.EquilibriumLayer):
    """``(*, in_features) -> (*, width)``. ``options`` are ``gamma``, ``activation`` and the solvers."""

    def __init__(self, in_features: int, width: int, rank: int = 2, dtype=None, **options) -> None:
        super().__init__(**options)
        self.U, self.V = (nn.Parameter(torch.empty(width, rank, dtype=dtype)) for _ in range(2))
        self.B = nn.Parameter(torch.empty(width, in_features, dtype=dtype))
        self.b = nn.Parameter(torch.empty(width, dtype=dtype))
        self.reset_parameters()

    def reset_parameters(self) -> None:
        for weight in (self.U, self.V, self.B, self.b):
            nn.init.uniform_(weight, -(weight.shape[-1] ** -0.5), weight.shape[-1] ** -0.5)

    def check_input(self, u: Tensor) -> None:
        if u.shape[-1:] != self.B.shape[1:]:
            raise ValueError(f"the input must have shape (*, {self.B.shape[1]}); got {tuple(u.shape)}")

    def inject(self, u: Tensor) -> nemo.nn.Injection:
        return nemo.nn.Injection(nn.functional.linear, u, self.B, self.b)

    def bind(self) -> LowRank:
        """Shrink each row of U until that row of |U||V|ᵀ, and so of |A|, adds up to gamma at most."""
        if self.gamma <= 0:
            raise ValueError(f"gamma must be positive for a low-rank layer; got {self.gamma}")
        sums = self.U.abs() @ self.V.abs().sum(0)
        # With room for rounding. As a tensor, it lets a compiled layer follow a change of gamma.
        limit = sums.new_ones(()) * (self.gamma * (1 - 4 * torch.finfo(sums.dtype).eps))
        return LowRank(self.U * (limit / sums.clamp_min(limit))[:, None], self.V)


if __name__ == "__main__":
    solution = LowRankEquilibrium(8, 1000, rank=4).solve(torch.randn(32, 8))
    solution.x.sum().backward()
    print(solution, "is within", solution.error_bound.max().item(), "of the equilibrium")
