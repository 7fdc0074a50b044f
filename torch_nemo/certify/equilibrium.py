"""How bounds pass through an equilibrium layer. ``docs/certificates.md`` proves each rule."""

from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from torch_nemo import norms
from torch_nemo.activations.base import Map
from torch_nemo.activations.builtin import LeakyReLU, Linearised
from torch_nemo.certify.relaxation import activation_slope, relax
from torch_nemo.certify.stages import Affine, Box, Pullback, Stage, least
from torch_nemo.implicit.hook import equilibrium
from torch_nemo.implicit.plan import Plan
from torch_nemo.memo import Memo
from torch_nemo.nn import EquilibriumLayer
from torch_nemo.operators.doubled import doubled_weight, pair
from torch_nemo.operators.error_bounds import network_radius
from torch_nemo.solution import Record
from torch_nemo.solvers import Solver

#: Stands in for the activation of a linear problem whose slopes may be anywhere in [0, 1].
_ANY_SLOPE = LeakyReLU(0.0)


def input_stage(layer: EquilibriumLayer, convert: Map) -> Affine:
    """``u ↦ Bu + b``."""
    B, b = convert(layer.B), None if layer.b is None else convert(layer.b)

    def apply(u: Tensor, B: Tensor, b: Tensor | None) -> Tensor:
        layer._check_input(u)
        if u.dim() <= layer._dims:
            raise ValueError(f"certificates need inputs with a batch dimension; got shape {tuple(u.shape)}")
        return layer._input_map()(u.flatten(0, -layer._dims - 1), B, b).unflatten(0, u.shape[: -layer._dims])

    return Affine(partial(apply, B=B, b=b), partial(apply, B=B.abs(), b=None))


class Recurrent(Stage):
    """``c ↦ x``, with ``x = φ(Ax + c)``.

    With a ``solver``, in float64, every bound is widened by its solve's error. Without one, the layer's own
    solvers give unwidened estimates, for training.
    """

    def __init__(self, layer: EquilibriumLayer, convert: Map, solver: Solver | None) -> None:
        self._A, self._eta, self._sound = convert(layer.A), convert(layer.eta), solver is not None
        self._plan = (
            layer._plan if solver is None else replace(layer._plan, solver=solver, backward_solver=solver)
        )
        self._map, self._layer = self._plan.linear_map(self._A), layer

    def _flat(self, values: Tensor) -> Tensor:
        return values.flatten(0, -self._map.dims - 1)

    def _solve(self, plan: Plan, weight: Tensor, c: Tensor, slopes: Tensor | None = None) -> Tensor:
        plan = plan if slopes is None else replace(plan, activation=_ANY_SLOPE)
        # In training, these are the solves that the layer should report.
        record = Record() if self._sound else self._layer._new_record(False)
        return equilibrium(weight, c, None, plan, record, Memo(), slopes=slopes)[0]

    def _error(self, plan: Plan, weight: Tensor, c: Tensor, x: Tensor) -> Tensor:
        with torch.no_grad():
            return network_radius(plan.linear_map(weight), c, 0.0, plan.activation, x, self._eta)

    def spread(self, change: Tensor) -> Tensor:
        weight, c = norms.metzler(self._A), self._flat(change)
        slopes = torch.full_like(c, self._plan.activation.slope_range[1])
        x = self._solve(self._plan, weight, c, slopes)
        linear = replace(self._plan, activation=Linearised(self._plan.activation, slopes))
        return (x + self._error(linear, weight, c, x)).reshape(change.shape)

    def published_spread(self, change: Tensor) -> Tensor:
        mu = norms.row_measures(self._A, self._eta).max()
        return change * (self._eta.max() / self._eta.min() / (1 - mu))

    def enclose(self, box: Box) -> tuple[Box, Pullback]:
        plan, weight, shape = replace(self._plan, doubled=True), doubled_weight(self._A), box.lower.shape
        # A new map, since one keeps its diagonal, and an earlier call may have had gradients off.
        phi, d = plan.activation, self._plan.linear_map(self._A).diagonal
        alpha = 1 / (1 - d)
        c = pair(self._flat(box.upper), self._flat(box.lower))
        x = self._solve(plan, weight, c)

        def prox(z: Tensor) -> Tensor:
            return phi.prox_map(alpha)(z.clone())

        def diagonal_free(x: Tensor) -> Tensor:
            """Bounds on ``z = α((A − d)x + c)``, of which the equilibrium is the prox."""
            return alpha * (plan.linear_map(weight)(x) - d * x + c)

        if self._sound:
            error = self._error(plan, weight, c, x)[:, 0]
            z = diagonal_free(x + pair(error, -error))
            x = prox(z)  # a step from a true box gives a true box, with no slack on dead units
        upper, lower = (half.reshape(shape) for half in x.unbind(1))

        def pull_back(g: Tensor) -> tuple[Tensor, Tensor]:
            high, low = (half.reshape(shape) for half in (z if self._sound else diagonal_free(x)).unbind(1))
            below, above = relax(phi, alpha, prox, low, high)
            line = below.where(g > 0, above)
            adjoint = replace(self._plan, transposed=True)

            def feed_back(w: Tensor) -> Tensor:
                return g + adjoint.linear_map(self._A)(self._flat(w)).reshape(g.shape) - d * w

            slopes = self._flat(activation_slope(line.slope, alpha))
            y = feed_back(self._solve(adjoint, self._A, self._flat(g), slopes).reshape(g.shape))
            w = alpha * line.slope * y
            offset = least(y, line.low, line.high)
            # What the solve left over is bounded by the box, so the bound holds for any y.
            return w, offset + least(feed_back(w) - y, lower, upper) if self._sound else offset

        return Box(lower, upper), pull_back
