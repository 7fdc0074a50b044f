"""A layer whose A comes from its input: x = φ(g(u) ⊙ Wx + Bu + b), with a gate g(u) in (0, 1) for each unit.

The constraint μ∞(A) ≤ γ holds row by row. A gate only shrinks a row, so one projection of W serves every
input. Each sample then gets its own check, stopping rule and error bound.
"""

from dataclasses import dataclass

import torch
from torch import Tensor, nn

import torch_nemo as nemo


@dataclass
class Gated(nemo.maps.RecurrentMap):
    """A = diag(gates) W, which is never formed. ``gates`` has a row for each sample."""

    W: Tensor
    gates: Tensor

    def apply(self, x: Tensor) -> Tensor:
        return self.gates * (x @ self.W.T)

    def apply_transposed(self, w: Tensor) -> Tensor:
        return (self.gates * w) @ self.W

    def diagonal(self) -> Tensor:
        return self.gates * self.W.diagonal()


class GatedEquilibrium(nemo.nn.EquilibriumLayer):
    """``(*, in_features) -> (*, width)``. ``options`` are ``gamma``, ``activation`` and the solvers."""

    def __init__(self, in_features: int, width: int, dtype=None, **options) -> None:
        super().__init__(**options)
        self.raw_W = nn.Parameter(torch.empty(width, width, dtype=dtype))
        self.B = nn.Parameter(torch.empty(width, in_features, dtype=dtype))
        self.G = nn.Parameter(torch.empty(width, in_features, dtype=dtype))
        self.b = nn.Parameter(torch.empty(width, dtype=dtype))
        self.reset_parameters()

    def reset_parameters(self) -> None:
        for weight in self.parameters():
            nn.init.uniform_(weight, -(weight.shape[-1] ** -0.5), weight.shape[-1] ** -0.5)

    def check_input(self, u: Tensor) -> None:
        if u.shape[-1:] != self.B.shape[1:]:
            raise ValueError(f"the input must have shape (*, {self.B.shape[1]}); got {tuple(u.shape)}")

    def inject(self, u: Tensor) -> nemo.nn.Injection:
        return nemo.nn.Injection(nn.functional.linear, u, self.B, self.b)

    def bind(self, u: Tensor) -> Gated:
        """An argument named ``u`` gets the call's input, with one batch dimension."""
        if self.gamma <= 0:
            raise ValueError(f"gamma must be positive, since a closed gate gives A = 0; got {self.gamma}")
        return Gated(nemo.project(self.raw_W, self.gamma), (u @ self.G.T).sigmoid())


if __name__ == "__main__":
    layer, u = GatedEquilibrium(8, 64), torch.randn(3, 8)
    solution = layer.solve(u)
    solution.x.sum().backward()
    for mu, bound in zip(layer.log_norm(u).tolist(), solution.error_bound.tolist(), strict=True):
        print(f"μ(A) is {mu:.3f} for this sample, and x is within {bound:.1e} of the equilibrium")
