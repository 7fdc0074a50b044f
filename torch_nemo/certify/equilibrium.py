"""How bounds pass through an equilibrium layer, with the proof of each rule.

The notation is that of ``docs/theory.md``. Let αᵢ = 1 / (1 − dᵢ), Λ = diag(αᵢ) and M = Λ(A − diag(dᵢ)). Then
the equilibrium is x = prox(z) with z = Mx + Λc, and M has a zero diagonal. Where circular taps fold onto
their own pixel, read every sum below tap by tap.

Lipschitz. A change of input gives Δx = S(AΔx + BΔu). Either sᵢ = 0 and Δxᵢ = 0, or we can divide by sᵢ ≤ s₊.
In both cases (1/s₊ − dᵢ)|Δxᵢ| ≤ Σ_{j≠i} |aᵢⱼ||Δxⱼ| + (|B||Δu|)ᵢ. The matrix I/s₊ − ⌈A⌉ is an M-matrix, so its
inverse is non-negative and |Δx| ≤ (I/s₊ − ⌈A⌉)⁻¹|B||Δu|. We carry this vector through the model. The
published bound, (max η / min η)‖B‖∞ / (1 − μ(A)) from arXiv 2303.11273, is a bound on that matrix's norm. So
it is never smaller, but for the error of our solve, which we add.

Intervals (arXiv 2112.05310). Split M into its positive part P and its negative part N. The map (h, l) ↦
(prox(Ph + Nl + Λc_high), prox(Pl + Nh + Λc_low)) takes a box around x to a box around prox(z), and contracts
as the layer does. So its fixed point encloses every equilibrium. That is one equilibrium of twice the size,
with the same μ. We solve it, widen it by its error bound, and apply the map once more.

Linear bounds. On its interval, write each unit as x = Sz + e, with S in [0, 1]. The extremes of e lie at the
ends, at kinks, or where the prox has slope S. Of a user's activation we use only that its slopes are in [0,
1]. For any y, gᵀx = yᵀ(SΛc + e) + qᵀx, with q = g + MᵀSy − y. One adjoint solve makes q small, and the
intervals bound what is left of qᵀx, so the solve need not converge. The term in c goes on to the layer
before. S is the chord's slope or the middle tangent's, whichever is tighter on the side that g points to. For
a classifier, g is a difference of two logits. At every layer we keep the better of this bound and the
interval's.
"""

from functools import partial

import torch
from torch import Tensor

from torch_nemo import norms
from torch_nemo.activations.base import Activation, Map
from torch_nemo.activations.builtin import LeakyReLU, Linearised
from torch_nemo.autodiff.hook import equilibrium
from torch_nemo.backends import Equation, Plan
from torch_nemo.certify.relaxation import activation_slope, relax
from torch_nemo.certify.stages import AffineStage, Box, Pullback, Stage, least
from torch_nemo.maps import RecurrentMap
from torch_nemo.maps.doubled import Doubled, pair
from torch_nemo.maps.weighted import WeightMap
from torch_nemo.nn.constrained import ConstrainedLayer
from torch_nemo.operators.error_bounds import Offset, network_radius
from torch_nemo.solution import Record
from torch_nemo.solvers import Solver

#: Stands in for the activation of a linear problem whose slopes may be anywhere in [0, 1].
_ANY_SLOPE = LeakyReLU(0.0)


def input_stage(layer: ConstrainedLayer, convert: Map) -> AffineStage:
    """``u ↦ Bu + b``."""
    B, b, dims = convert(layer.B), None if layer.b is None else convert(layer.b), layer.sample_dims

    def apply(u: Tensor, B: Tensor, b: Tensor | None) -> Tensor:
        layer.check_input(u)
        if u.dim() <= dims:
            raise ValueError(f"certificates need inputs with a batch dimension; got shape {tuple(u.shape)}")
        batch = u.flatten(0, -dims - 1)
        return layer.inject(batch).function(batch, B, b).unflatten(0, u.shape[:-dims])

    return AffineStage(partial(apply, B=B, b=b), partial(apply, B=B.abs(), b=None))


class Recurrent(Stage):
    """``c ↦ x``, with ``x = φ(Ax + c)``.

    With a ``solver``, in float64, every bound is widened by its solve's error. Without one, the layer's own
    solvers give unwidened estimates, for training.
    """

    def __init__(self, layer: ConstrainedLayer, convert: Map, solver: Solver | None) -> None:
        self._layer, self._phi, self._sound = layer, layer.activation, solver is not None
        A = layer.bind()
        assert isinstance(A, WeightMap)
        self._A, self._eta = A.converted(convert), convert(layer.eta)
        self._solvers = (layer.solver, layer.backward_solver) if solver is None else (solver, solver)

    def _flat(self, values: Tensor) -> Tensor:
        return values.flatten(0, -self._layer.sample_dims - 1)

    def _solve(self, A: RecurrentMap, c: Tensor, slopes: Tensor | None = None) -> Tensor:
        plan = Plan(
            self._phi if slopes is None else _ANY_SLOPE,
            *self._solvers,
            margin=1 - self._layer.gamma,
            joinable=True,
        )
        # In training, these are the solves that the layer should report.
        record = Record() if self._sound else self._layer._new_record()
        return equilibrium(Equation(A, c, slopes, eta=self._eta), plan, record)[0]

    def _error(self, A: RecurrentMap, c: Tensor, activation: Activation, x: Tensor) -> Tensor:
        with torch.no_grad():
            return network_radius(A, Offset(c), activation, x, self._eta)

    def spread(self, change: Tensor) -> Tensor:
        A, c = self._A.converted(norms.metzler), self._flat(change)
        slopes = torch.full_like(c, self._phi.slope_range[1])
        x = self._solve(A, c, slopes)
        return (x + self._error(A, c, Linearised(self._phi, slopes), x)).reshape(change.shape)

    def published_spread(self, change: Tensor) -> Tensor:
        mu = self._A.measures(self._eta, change).max()
        return change * (self._eta.max() / self._eta.min() / (1 - mu))

    def enclose(self, box: Box) -> tuple[Box, Pullback]:
        doubled, shape, phi, d = Doubled.of(self._A), box.lower.shape, self._phi, self._A.diagonal()
        alpha = 1 / (1 - d)
        c = pair(self._flat(box.upper), self._flat(box.lower))
        x = self._solve(doubled, c)

        def prox(z: Tensor) -> Tensor:
            return phi.prox_map(alpha)(z.clone())

        def diagonal_free(x: Tensor) -> Tensor:
            """Bounds on ``z = α((A − d)x + c)``, of which the equilibrium is the prox."""
            return alpha * (doubled.apply(x) - d * x + c)

        if self._sound:
            error = self._error(doubled, c, phi, x)[:, 0]
            z = diagonal_free(x + pair(error, -error))
            x = prox(z)  # a step from a true box gives a true box, with no slack on dead units
        upper, lower = (half.reshape(shape) for half in x.unbind(1))

        def pull_back(g: Tensor) -> tuple[Tensor, Tensor]:
            high, low = (half.reshape(shape) for half in (z if self._sound else diagonal_free(x)).unbind(1))
            below, above = relax(phi, alpha, prox, low, high)
            line = below.where(g > 0, above)

            def feed_back(w: Tensor) -> Tensor:
                return g + self._A.apply_transposed(self._flat(w)).reshape(g.shape) - d * w

            slopes = self._flat(activation_slope(line.slope, alpha))
            y = feed_back(self._solve(self._A.transposed(), self._flat(g), slopes).reshape(g.shape))
            w = alpha * line.slope * y
            offset = least(y, line.low, line.high)
            # What the solve left over is bounded by the box, so the bound holds for any y.
            return w, offset + least(feed_back(w) - y, lower, upper) if self._sound else offset

        return Box(lower, upper), pull_back
