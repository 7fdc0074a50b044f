"""The derivatives of ``x = φ(Ax + c)``. Each is a solve of the same kind, with a linear activation.

The eager hook and the compiled operator both use these rules, each with its own way to ``solve``.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_nemo import backends
from torch_nemo.activations import Activation
from torch_nemo.backends import Backend, Equation, Plan
from torch_nemo.maps import RecurrentMap
from torch_nemo.modes import has_values, transformed, vectorised
from torch_nemo.operators.error_bounds import slope_error

#: A differentiable solve of a linear equation.
Solve = Callable[[Equation], Tensor]


def to_save(
    equation: Equation, activation: Activation, x: Tensor, image: Tensor | None
) -> tuple[Tensor | None, ...]:
    """The tensors that :meth:`Saved.restore` takes."""
    curved = equation.slopes is not None or not activation.piecewise_linear
    return equation.c if curved else None, equation.slopes, equation.eta, x, image, *equation.A.tensors()


class Saved(NamedTuple):
    """What a solve keeps for its derivatives."""

    A: RecurrentMap
    #: It is None where the slopes do not depend on it.
    c: Tensor | None
    #: The slopes of an equation that is linear already.
    slopes: Tensor | None
    eta: Tensor | None
    x: Tensor
    #: ``Ax + c``, as the solve had it.
    solved_preactivation: Tensor

    @classmethod
    def restore(cls, skeleton: RecurrentMap, tensors: Sequence[Any]) -> "Saved":
        return cls(skeleton.with_tensors(tensors[5:]), *tensors[:5])

    def preactivation(self) -> Tensor:
        """``Ax + c``, with the solve's own value, and with a graph if a higher derivative may need one."""
        if self.c is None or not (torch.is_grad_enabled() or transformed()):
            return self.solved_preactivation
        again = self.A.apply(self.x) + self.c
        return self.solved_preactivation + (again - again.detach())

    def jacobian(self, activation: Activation) -> Tensor:
        """The diagonal of ``J``, the activation's slopes at the equilibrium."""
        return activation.derivative(self.preactivation()) if self.slopes is None else self.slopes

    def adjoint(self, activation: Activation, g: Tensor) -> Equation:
        """The equation ``w = J(Aᵀw + g)``, whose solution is the gradient in ``c``."""
        slopes = self.jacobian(activation)
        error = None
        if (
            self.slopes is None
            and not activation.piecewise_linear
            and has_values(g)
            and not (transformed() or vectorised(g))
        ):
            with torch.no_grad():
                error = slope_error(self.A, activation, self.x, self.solved_preactivation, g, self.eta)
        return Equation(self.A.linearised(self.x).transposed(), g, slopes, eta=self.eta, slope_error=error)


def gradients(
    saved: Saved, plan: Plan, g: Tensor, needed: Sequence[bool], solve: Solve
) -> list[Tensor | None]:
    """The gradients in ``c``, the slopes and the map's tensors, from the gradient ``g`` in ``x``.

    ``needed`` has a flag for the slopes, and one for each of the tensors.
    """
    # This is the forward solve again, with Aᵀ for A and the activation's slopes for the activation.
    w = solve(saved.adjoint(plan.activation, g))
    in_slopes = None
    if needed[0]:
        in_slopes = saved.preactivation() * (saved.A.linearised(saved.x).apply_transposed(w) + g)
    if not any(needed[1:]):
        return [w, in_slopes, *[None] * len(needed[1:])]
    in_tensors = backends.run(Backend.map_gradients, saved.A, w, saved.x, needed[1:], choice=plan.backend)
    return [w, in_slopes, *in_tensors]


def tangent(saved: Saved, activation: Activation, moves: Sequence[Tensor | None], solve: Solve) -> Tensor:
    """Forward mode: ``dx = J(A dx + dA x + dc) + dJ (Ax + c)``. ``moves`` are in the gradients' order."""
    dc, d_slopes, *d_tensors = moves
    A = saved.A.linearised(saved.x)
    push = torch.zeros_like(saved.x) if dc is None else dc
    if any(move is not None for move in d_tensors):
        push = push + saved.A.tangent(saved.x, d_tensors)
    if d_slopes is None:
        return solve(Equation(A, push, saved.jacobian(activation), eta=saved.eta))
    direct = d_slopes * saved.preactivation()
    return direct + solve(Equation(A, push + A.apply(direct), saved.slopes, eta=saved.eta))
