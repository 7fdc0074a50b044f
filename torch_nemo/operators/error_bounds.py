"""Upper bounds on ``‖x − x*‖_∞`` from a residual. ``docs/theory.md`` proves them."""

import math

import torch
from torch import Tensor

from torch_nemo import norms
from torch_nemo.activations.base import Activation
from torch_nemo.operators.base import Operator, Sum
from torch_nemo.operators.linear import LinearMap
from torch_nemo.operators.problem import Problem

EPS64 = torch.finfo(torch.float64).eps


def network_radius(
    A: LinearMap, c: Tensor, c_error: Tensor | float, activation: Activation, x: Tensor, eta: Tensor | None
) -> Tensor:
    """Entrywise bounds ``η ‖x − x*‖_η`` for ``x* = φ(Ax* + c)``, with ``c`` known to within ``c_error``.

    All are in float64, so that the residual of a float32 ``x`` is not lost in its own rounding.
    """
    terms = A.rows[0].numel() + 4
    v = A(x) + c
    spread = terms * EPS64 * (A.absolute()(x.abs()) + c.abs()) + c_error
    # φ is monotone, so the exact residual lies between those at the two ends of v's rounding interval.
    residual = torch.maximum(activation(v + spread) - x, x - activation(v - spread))
    residual = residual + 8 * EPS64 * (x.abs() + residual)
    measures = norms.row_measures(A.rows, eta)
    measures = measures + terms * EPS64 * (measures.abs() + 2 * norms.diagonal(A.rows).abs())
    low, high = activation.slope_range
    margins = A.per_unit(1 - torch.maximum(low * measures, high * measures)).clamp_min(0)
    weights = 1.0 if eta is None else A.per_unit(eta.double())
    distance = (residual / (margins * weights)).amax(tuple(range(-A.dims, 0)), keepdim=True)
    return distance.nan_to_num(math.inf, math.inf) * weights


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
    return round_up(distance + gap.amax(-1), x.dtype).nan_to_num(math.inf, math.inf)


def _graph_point(phi: Activation, z: Tensor, alpha: float) -> tuple[Tensor, Tensor, Tensor]:
    """``y = prox_{αf}(z)``, an element of ``∂f(y)``, and the size of the terms that it was rounded from."""
    if phi.piecewise_linear and type(phi).prox_map is not Activation.prox_map:  # a closed form
        y = phi.prox(z, alpha)
        return y, (z - y) / alpha, (z.abs() + y.abs()) / alpha
    v = phi.preimage(z, alpha)  # however inexact, it puts v − φ(v) in ∂f(φ(v))
    y = phi(v)
    return y, v - y, v.abs() + y.abs()


def round_up(bound: Tensor, dtype: torch.dtype) -> Tensor:
    """A non-negative ``bound`` in ``dtype``, and no smaller for it."""
    info = torch.finfo(dtype)
    return (bound * (1 + 4 * info.eps) + info.tiny * (bound > 0).to(bound.dtype)).to(dtype)
