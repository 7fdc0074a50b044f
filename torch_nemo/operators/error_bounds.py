"""Upper bounds on the error of a solution, from its residual. ``docs/theory.md`` proves them."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_nemo import norms
from torch_nemo.activations.base import Activation
from torch_nemo.maps import RecurrentMap
from torch_nemo.operators.base import Operator, Sum
from torch_nemo.operators.problem import Problem
from torch_nemo.precision import round_up
from torch_nemo.samples import clamp

#: How often an adjoint's residual can hold the rounding of one product, in its ℓ1 norm.
ADJOINT_ROUNDINGS = 3
#: The factor that covers the rounding of a long sum of non-negative terms.
SUM_ALLOWANCE = 1.01


class Offset(NamedTuple):
    """The ``c`` of ``x = φ(Ax + c)``, and an entrywise bound on how far it is from the exact one."""

    value: Tensor
    error: Tensor | float = 0.0


def network_error(
    A: RecurrentMap, c: Offset, activation: Activation, x: Tensor, eta: Tensor | None
) -> Tensor:
    """Each sample's bound on ``‖x − x*‖_∞``. It is worked out in the dtype of ``c``, the widest."""
    wide = c.value.dtype
    radius = network_radius(A.to(wide), c, activation, x.to(wide), eta)
    return round_up(A.samples(x).largest(radius.expand_as(x)), x.dtype)


def network_radius(
    A: RecurrentMap, c: Offset, activation: Activation, x: Tensor, eta: Tensor | None
) -> Tensor:
    """Entrywise bounds ``η ‖x − x*‖_η`` for ``x* = φ(Ax* + c)``, which allow for their own rounding.

    Pass all in the widest dtype, so that the residual of a float32 ``x`` is not lost in that rounding.
    """
    eps = torch.finfo(x.dtype).eps
    rounding = (A.terms(x) + 4) * eps
    v = A.apply(x) + c.value
    spread = rounding * (A.absolute().apply(x.abs()) + c.value.abs()) + c.error
    # φ is monotone, so the exact residual lies between those at the two ends of v's rounding interval.
    residual = torch.maximum(activation(v + spread) - x, x - activation(v - spread))
    residual = residual + 8 * eps * (x.abs() + residual)
    measures = A.measures(eta, x)
    measures = measures + rounding * (measures.abs() + 2 * A.diagonal().abs())
    low, high = activation.slope_range
    margins = (1 - torch.maximum(low * measures, high * measures)).clamp_min(0)
    weights = A.norm_weights(None if eta is None else eta.to(x.dtype), x)
    weights = x.new_ones(()) if weights is None else weights
    distance = A.samples(x).largest(residual / (margins * weights))
    return A.samples(x).expand(distance.nan_to_num(math.inf, math.inf)) * weights


def adjoint_error(
    problem: Problem, A: RecurrentMap, w: Tensor, sums: tuple[Tensor, Tensor], slope_error: Tensor | None
) -> Tensor:
    """Each sample's bound on ``‖w − w*‖₁``, for the adjoint ``problem`` of a layer. ``A`` is its map.

    ``sums`` are the norms of the residual and of ``w``, as the stopping rule has measured them.
    """
    F = problem.F
    residual, size = sums

    def largest(values: Any) -> Tensor:
        return F.samples.largest(values) if values.dim() == w.dim() else values.max()

    stiffness = largest(F.diagonal).clamp_min(1)
    rounding = ADJOINT_ROUNDINGS * (A.terms(w) + 4) * torch.finfo(w.dtype).eps
    total = torch.addcmul(residual, size, stiffness, value=rounding)
    weights = F.stopping_weights
    if slope_error is not None:
        share, floor = slope_error
        units = F.samples.total((w.new_ones(()) if weights is None else 1 / weights).expand_as(w))
        total += (share * size + floor * units) * stiffness
    if weights is not None and w.numel():
        total *= largest(weights)
    return round_up(total * (SUM_ALLOWANCE / clamp(problem.margin, 0, 1)), w.dtype)


def slope_error(
    A: RecurrentMap, phi: Activation, x: Tensor, v: Tensor, g: Tensor, eta: Tensor | None
) -> Tensor:
    """``(2, batch)``: what the rounding of ``φ′(v)``, at ``v = Ax + c``, can hide of an adjoint's residual.

    In each entry, that is at most the first row times ``|w|``, plus the second.
    """
    info = torch.finfo(x.dtype)
    samples = A.samples(x)
    weights = A.norm_weights(eta, x)
    size = samples.size(x) if weights is None or not x.numel() else samples.size(x / weights) * weights.max()
    d = A.diagonal()
    largest_d = samples.size(d) if d.dim() == x.dim() else d.abs().max()
    # Half of |A||x| + |c| is at most |v| / 2 + (1 + 2|d|) size, and the rounding of v follows from that.
    terms = torch.addcmul(size, largest_d, size, value=2).add_(samples.size(v), alpha=0.5)
    share = terms.mul_(phi._bending * (A.terms(x) + 4) * info.eps).add_(20 * info.eps)
    # A slope may underflow, and automatic differentiation may get it as a difference of numbers near 1.
    floor = 4 * info.eps if type(phi).derivative is Activation.derivative else info.tiny
    return torch.stack([share, samples.size(g) * floor])


def zero_error(problem: Problem, x: Tensor) -> Tensor:
    """The bound for a zero of ``F + G``. It takes ``F`` to be as accurate as a sum of ``n`` terms."""
    F, G, phi = problem.F, problem.G, problem.activation
    if problem.weak or not problem.proved:
        return x.new_full(x.shape[:-1], math.inf)
    eps = torch.finfo(x.dtype).eps

    def size(values: Tensor) -> Tensor:
        return norms.norm(values, F.p, F.eta)

    def terms(part: Operator, y: Tensor) -> Tensor:
        """The size of a sum's terms, which may cancel."""
        return terms(part.F, y) + terms(part.G, y) if isinstance(part, Sum) else size(part(y))

    if phi is None:
        single, y, value, slip = problem.whole, x, problem.residual(x), x.new_zeros(())
    else:
        alpha = 1 / problem.scale
        y, element, operands = _graph_point(phi, F.forward_step(x, alpha), alpha)
        single, value, slip = F, F(y) + element, size(operands)
    rounding = (x.shape[-1] + 4) * eps * (single.lipschitz * size(y) + terms(single, y) + size(value) + slip)
    distance = (size(value) + rounding) / (F.monotonicity + (0.0 if G is None else G.monotonicity))
    if F.eta is not None:
        distance = distance * (1 / F.eta.min() if F.p == 1 else F.eta.max()).item()
    gap = (x - y).abs() + 8 * eps * y.abs()
    return round_up(distance + gap.amax(-1), x.dtype)


def _graph_point(phi: Activation, z: Tensor, alpha: float) -> tuple[Tensor, Tensor, Tensor]:
    """``y = prox_{αf}(z)``, an element of ``∂f(y)``, and the size of the terms that it was rounded from."""
    if phi.piecewise_linear and type(phi).prox_map is not Activation.prox_map:  # a closed form
        y = phi.prox(z, alpha)
        return y, (z - y) / alpha, (z.abs() + y.abs()) / alpha
    v = phi.preimage(z, alpha)  # however inexact, it puts v − φ(v) in ∂f(φ(v))
    y = phi(v)
    return y, v - y, v.abs() + y.abs()
