"""The derivatives of ``x = φ(Ax + c)``. Each is a solve of the same kind, with a linear activation.

The eager hook and the compiled operator both use these rules, each with its own way to ``solve``.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_nemo.activations import Activation
from torch_nemo.backends import Equation
from torch_nemo.backends.native import library
from torch_nemo.backends.native.weights import sparse_outer
from torch_nemo.maps import RecurrentMap
from torch_nemo.maps.dense import Dense
from torch_nemo.modes import transformed, vectorised

#: Measured: on a narrower matrix, the dense product is as fast.
_SPARSE_FROM = 64

#: A differentiable solve of a linear equation.
Solve = Callable[[Equation], Tensor]


class Saved(NamedTuple):
    """What a solve keeps for its derivatives."""

    A: RecurrentMap
    #: None where the slopes do not depend on it.
    c: Tensor | None
    #: Those of a linear equation, and else None.
    slopes: Tensor | None
    eta: Tensor | None
    x: Tensor
    image: Tensor

    @classmethod
    def of(cls, equation: Equation, activation: Activation, x: Tensor, image: Tensor) -> "Saved":
        curved = equation.slopes is not None or not activation.piecewise_linear
        return cls(equation.A, equation.c if curved else None, equation.slopes, equation.eta, x, image)

    def flat(self) -> list[Tensor | None]:
        return [self.c, self.slopes, self.eta, self.x, self.image, *self.A.tensors()]

    @classmethod
    def from_flat(cls, skeleton: RecurrentMap, flat: Sequence[Tensor]) -> "Saved":
        c, slopes, eta, x, image, *tensors = flat
        return cls(skeleton.with_tensors(tensors), c, slopes, eta, x, image)

    def preactivation(self) -> Tensor:
        """``Ax + c``, with the solve's own value, and with a graph if a higher derivative may need one."""
        if self.c is None or not (torch.is_grad_enabled() or transformed()):
            return self.image
        again = self.A.apply(self.x) + self.c
        return self.image + (again - again.detach())

    def jacobian(self, activation: Activation) -> Tensor:
        """``J``, the activation's slopes at the equilibrium."""
        return activation.derivative(self.preactivation()) if self.slopes is None else self.slopes


class Variation(NamedTuple):
    """Gradients or tangents of an equation's inputs."""

    c: Tensor | None
    slopes: Tensor | None
    #: One for each tensor of the map.
    tensors: Sequence[Tensor | None]


class Needed(NamedTuple):
    """Which gradients to work out. That of ``c`` comes free."""

    slopes: bool
    tensors: Sequence[bool]


def gradients(saved: Saved, activation: Activation, g: Tensor, needed: Needed, solve: Solve) -> Variation:
    """Reverse mode, from the adjoint ``w = J(Aᵀw + g)``."""
    adjoint = saved.A.linearised(saved.x).transposed()
    w = solve(Equation(adjoint, g, saved.jacobian(activation), eta=saved.eta))
    in_slopes = saved.preactivation() * (adjoint.apply(w) + g) if needed.slopes else None
    if not any(needed.tensors):
        return Variation(w, in_slopes, [None] * len(needed.tensors))
    return Variation(w, in_slopes, _map_gradients(saved.A, w, saved.x, needed.tensors))


def _map_gradients(A: RecurrentMap, w: Tensor, x: Tensor, needed: Sequence[bool]) -> list[Tensor | None]:
    """A matrix that the projection has left sparse needs its gradient only where it is not zero."""
    if isinstance(A, Dense) and A.sparse and len(A.weight) >= _SPARSE_FROM:
        plain = not (torch.is_grad_enabled() or transformed() or vectorised(w))
        if plain and library.obstacle(A.weight, w, x) is None:
            return [sparse_outer(A.weight, w, x)]
    return A.gradients(w, x, needed)


def tangent(saved: Saved, activation: Activation, moves: Variation, solve: Solve) -> Tensor:
    """Forward mode: ``dx = J(A dx + dA x + dc) + dJ (Ax + c)``."""
    A = saved.A.linearised(saved.x)
    push = torch.zeros_like(saved.x) if moves.c is None else moves.c
    if any(move is not None for move in moves.tensors):
        push = push + saved.A.tangent(saved.x, moves.tensors)
    if moves.slopes is None:
        return solve(Equation(A, push, saved.jacobian(activation), eta=saved.eta))
    direct = moves.slopes * saved.preactivation()
    return direct + solve(Equation(A, push + A.apply(direct), saved.slopes, eta=saved.eta))
