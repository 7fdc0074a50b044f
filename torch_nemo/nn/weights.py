"""The weights of the package's own layers, and the projection that turns ``raw_A`` into ``A``."""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor, nn

from torch_nemo import backends, constraints, norms
from torch_nemo.backends.base import Backend, Constrained, chosen
from torch_nemo.constraints import Bound
from torch_nemo.errors import check_choice, check_floating
from torch_nemo.memo import Memo
from torch_nemo.modes import has_values, own_tensor, transformed

ConstraintName = Literal["projection", "diagonal"]
Eta = Tensor | Literal["learn"] | None
#: A lone unit's weight is drawn up to 1. It starts below this, so that the constraint leaves it a gradient.
_HIGHEST_DIAGONAL = 0.8
_equal = partial(backends.run, Backend.equal)


class WeightOptions(NamedTuple):
    """The arguments that these layers have in common. :class:`Equilibrium` documents them."""

    constraint: ConstraintName
    eta: Eta
    bias: bool
    device: torch.device | str | None
    dtype: torch.dtype | None


@dataclass
class ConstrainedWeights:
    """A layer's helper for ``raw_A``, ``B``, ``b`` and ``eta``.

    The tensors themselves belong to the layer, where state dicts, ``functional_call`` and FSDP find them.
    """

    #: The layer's ``constraint`` argument.
    name: str
    #: The values of a fixed ``eta``.
    initial_eta: list[float] | None
    memo: Memo
    #: Whether the diagonal counts by its size, as it does for oscillating units.
    ball: bool = False

    def constrain(self, layer: Any, raw: Tensor) -> Constrained:
        """Project ``raw`` onto ``μ∞(A) ≤ gamma``. The mathematics is in ``constraints/projection.py``."""
        return backends.run(Backend.constrain, self._constraint(), raw, self._bound(layer))

    def for_call(self, layer: Any, raw: Tensor) -> Constrained:
        """As :meth:`constrain`. Inference reuses the last result if nothing behind it has changed."""
        if torch.is_grad_enabled() or not has_values(raw) or transformed():
            return self.constrain(layer, raw)
        if _reads_nothing(layer, raw):
            return self.constrain(layer, raw)
        key = raw, self.eta(layer), layer._gamma
        A = self.memo.get("A", lambda: self.constrain(layer, raw).weight, *key, equal=_equal)
        return Constrained(A)

    def A_for_call(self, layer: Any) -> Constrained:
        """:meth:`for_call` of ``raw_A``, unless a subclass of the layer has an ``A`` of its own."""
        if type(layer).A is not A:
            return Constrained(layer.A)
        return self.for_call(layer, own_tensor(layer, "raw_A"))

    def unconstrain(self, layer: Any, A: Tensor) -> Tensor:
        """Raw weights that :meth:`constrain` turns into ``A``, which must be feasible."""
        return self._constraint().invert(A, self._bound(layer))

    def eta(self, layer: Any) -> Tensor | None:
        """The norm's weights; None for ones."""
        log_eta = own_tensor(layer, "log_eta")
        return own_tensor(layer, "fixed_eta") if log_eta is None else log_eta.exp()

    def _constraint(self) -> constraints.Constraint:
        return constraints.BallProjection() if self.ball else constraints.NAMED[self.name]

    def _bound(self, layer: Any) -> Bound:
        learns_eta = own_tensor(layer, "log_eta") is not None
        return Bound(layer._gamma_for_call(), self.eta(layer), learns_eta)

    @classmethod
    def add_to(
        cls,
        layer: nn.Module,
        B_shape: tuple[int, ...],
        options: WeightOptions,
        memo: Memo,
        ball: bool = False,
        groups: int = 1,
    ) -> "ConstrainedWeights":
        """Give ``layer`` its tensors, which :meth:`reset` is to fill, and return its helper."""
        n, eta = B_shape[0], options.eta
        _check_options(options, n)

        def empty(*shape: int) -> Tensor:
            return torch.empty(shape, device=options.device, dtype=options.dtype)

        layer.raw_A = nn.Parameter(empty(n, n // groups, *B_shape[2:]))
        layer.B = nn.Parameter(empty(*B_shape))
        layer.register_parameter("b", nn.Parameter(empty(n)) if options.bias else None)
        layer.register_parameter("log_eta", nn.Parameter(empty(n)) if isinstance(eta, str) else None)
        layer.register_buffer("fixed_eta", empty(n) if isinstance(eta, Tensor) else None)
        return cls(options.constraint, eta.tolist() if isinstance(eta, Tensor) else None, memo, ball)

    @torch.no_grad()
    def reset(self, layer: Any) -> None:
        """Draw the weights as ``torch.nn`` does, uniformly within ``1 / √fan_in``."""
        for weight, fan in ((layer.raw_A, layer.raw_A), (layer.B, layer.B), (layer.b, layer.B)):
            if weight is not None:
                bound = 1 / math.sqrt(math.prod(fan.shape[1:]))
                weight.uniform_(-bound, bound)
        if layer.log_eta is not None:
            layer.log_eta.zero_()
        if layer.fixed_eta is not None:
            layer.fixed_eta.copy_(layer.fixed_eta.new_tensor(self.initial_eta))

    def drop(self, layer: Any) -> float:
        """How far the layer's ``gamma`` is below the least one that its start is drawn for."""
        return 0.0 if self.ball else max(layer._start_gamma - layer._gamma, 0.0)

    @torch.no_grad()
    def fit_start_to_gamma(self, layer: Any) -> None:
        """Under a low ``gamma``, the projection would leave the start no link, and A would never learn.

        Lowering the diagonal along with ``gamma`` keeps the links. The input is raised to make up for that.
        """
        drop = self.drop(layer)
        scale = layer._raw_scale
        norms.diagonal_view(layer.raw_A).clamp_max_(_HIGHEST_DIAGONAL * scale).sub_(drop * scale)
        for weight in (layer.B, layer.b):
            if weight is not None:
                weight.mul_(1 + drop)

    def settings(self, layer: Any) -> dict[str, Any]:
        """The helper's part of the settings in a state dict."""
        if layer.log_eta is not None:
            return {"constraint": self.name, "eta": "learn"}
        return {"constraint": self.name, "eta": None if layer.fixed_eta is None else "fixed"}


def _reads_nothing(layer: Any, raw: Tensor) -> bool:
    """A call with fixed steps must not compare values, unless it has no other device to wait for."""
    is_fixed = getattr(vars(layer).get("_solver"), "_has_fixed_steps", False)
    return is_fixed and (not raw.is_cpu or chosen() == "torch")


def _check_options(options: WeightOptions, n: int) -> None:
    check_choice("constraint", options.constraint, constraints.NAMED)
    if not isinstance(options.bias, bool):
        raise TypeError(f"bias must be True or False; got {options.bias!r}")
    if options.dtype is not None and not options.dtype.is_floating_point:
        raise TypeError(f"dtype must be a floating-point type; got {options.dtype}")
    if isinstance(options.eta, str):
        if options.eta != "learn":
            raise ValueError(
                f"eta must be None, 'learn' or a tensor of positive weights; got {options.eta!r}"
            )
    elif options.eta is not None and norms.as_eta(options.eta, n).is_meta:
        raise ValueError("eta must hold values; got a tensor on the meta device")


# The public properties of each layer that has such a helper, as its ``_weights``.


def _get_A(layer: Any) -> Tensor:
    """The recurrent weights in use, which are ``raw_A`` after the constraint.

    Each read makes a new tensor, so changing it in place, as ``nn.init`` does, has no effect.
    Initialise ``raw_A``, or assign a feasible matrix: ``layer.A = matrix``.
    """
    return layer._weights.constrain(layer, layer.raw_A).weight


@torch.no_grad()
def _set_A(layer: Any, A: Tensor) -> None:
    check_floating("A", A)
    if A.shape != layer.raw_A.shape:
        raise ValueError(f"A must have shape {tuple(layer.raw_A.shape)}; got {tuple(A.shape)}")
    layer.raw_A.copy_(layer._weights.unconstrain(layer, A.to(layer.raw_A)))


def _get_eta(layer: Any) -> Tensor:
    """The weights of the norm in which ``μ(A) ≤ gamma``."""
    eta = layer._weights.eta(layer)
    return layer.raw_A.new_ones(layer.raw_A.shape[0]) if eta is None else eta


A: Any = property(_get_A, _set_A)
eta: Any = property(_get_eta)
constraint: Any = property(lambda layer: layer._weights.name, doc="The constraint's name.")
