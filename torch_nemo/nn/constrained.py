"""The parameters that the package's own layers share, and the constraint that turns them into ``A``."""

import math
from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor, nn

from torch_nemo import constraints, norms
from torch_nemo.activations.lookup import ActivationLike
from torch_nemo.autodiff.constraint import constrain, kernel_applies
from torch_nemo.backends.weights import Origin, room_for, same_weights
from torch_nemo.constraints import Bound
from torch_nemo.errors import check_choice, check_floating
from torch_nemo.maps import RecurrentMap
from torch_nemo.maps.weighted import WeightMap
from torch_nemo.memo import Memo
from torch_nemo.modes import has_values, own_tensor, transformed
from torch_nemo.nn.layer import EquilibriumLayer
from torch_nemo.nn.settings import SettingsModule
from torch_nemo.solvers.lookup import SolverLike

ConstraintName = Literal["projection", "diagonal"]
Eta = Tensor | Literal["learn"] | None


class Options(NamedTuple):
    """The arguments that these layers have in common. :class:`Equilibrium` documents them."""

    gamma: float
    activation: ActivationLike
    solver: SolverLike
    backward_solver: SolverLike | None
    constraint: ConstraintName
    eta: Eta
    bias: bool
    device: torch.device | str | None
    dtype: torch.dtype | None


class ConstrainedWeights(SettingsModule):
    """Holds ``raw_A``, which the constraint turns into ``A``; ``B``; ``b``; and ``log_eta`` if it is learned.

    A subclass's constructor calls ``_add_weights``, and ends with ``reset_parameters``.
    """

    b: nn.Parameter | None
    log_eta: nn.Parameter | None
    fixed_eta: Tensor | None

    def _add_weights(self, B_shape: tuple[int, ...], options: Options) -> None:
        n, eta = B_shape[0], options.eta
        _check_options(options, n)
        self._constraint, self._constrained = options.constraint, Memo()
        self._initial_eta = eta.tolist() if isinstance(eta, Tensor) else None

        def empty(*shape: int) -> Tensor:
            return torch.empty(shape, device=options.device, dtype=options.dtype)

        self.raw_A = nn.Parameter(empty(n, n, *B_shape[2:]))
        self.B = nn.Parameter(empty(*B_shape))
        self.register_parameter("b", nn.Parameter(empty(n)) if options.bias else None)
        self.register_parameter("log_eta", nn.Parameter(empty(n)) if isinstance(eta, str) else None)
        self.register_buffer("fixed_eta", empty(n) if isinstance(eta, Tensor) else None)

    @torch.no_grad()
    def reset_parameters(self) -> None:
        """Draw the weights as ``torch.nn`` does, uniformly within ``1 / √fan_in``."""
        for weight, fan in ((self.raw_A, self.raw_A), (self.B, self.B), (self.b, self.B)):
            if weight is not None:
                bound = 1 / math.sqrt(math.prod(fan.shape[1:]))
                weight.uniform_(-bound, bound)
        if self.log_eta is not None:
            self.log_eta.zero_()
        if self.fixed_eta is not None:
            self.fixed_eta.copy_(self.fixed_eta.new_tensor(self._initial_eta))

    @property
    def constraint(self) -> str:
        """The constraint's name."""
        return self._constraint

    @property
    def eta(self) -> Tensor:
        """The weights of the norm in which ``μ(A) ≤ gamma``."""
        eta = self._eta()
        return self.raw_A.new_ones(self.raw_A.shape[0]) if eta is None else eta

    @property
    def A(self) -> Tensor:
        """The recurrent weights in use, which are ``raw_A`` after the constraint.

        Each read makes a new tensor, so changing it in place, as ``nn.init`` does, has no effect.
        Initialise ``raw_A``, or assign a feasible matrix: ``layer.A = matrix``.
        """
        return self._constrain(self.raw_A)

    @A.setter
    def A(self, A: Tensor) -> None:
        check_floating("A", A)
        if A.shape != self.raw_A.shape:
            raise ValueError(f"A must have shape {tuple(self.raw_A.shape)}; got {tuple(A.shape)}")
        with torch.no_grad():
            self.raw_A.copy_(self._unconstrain(A.to(self.raw_A)))

    def _eta(self) -> Tensor | None:
        log_eta = own_tensor(self, "log_eta")
        return own_tensor(self, "fixed_eta") if log_eta is None else log_eta.exp()

    def _rule(self) -> constraints.Constraint:
        return constraints.NAMED[self._constraint]

    def _bound(self) -> Bound:
        return Bound(self._gamma, self._eta(), similar=own_tensor(self, "log_eta") is not None)

    def _constrain(self, raw: Tensor) -> Tensor:
        return constrain(self._rule(), raw, self._bound())

    def _unconstrain(self, A: Tensor) -> Tensor:
        return self._rule().invert(A, self._bound())

    def _current(self, raw: Tensor) -> Tensor:
        """As ``_constrain``. Inference reuses the last call's weights if nothing behind them has changed."""
        if torch.is_grad_enabled() or not has_values(raw) or transformed():
            return self._constrain(raw)
        key = raw, self._eta(), self._gamma
        return self._constrained.get(lambda: self._constrain(raw), *key, equal=same_weights)

    def _current_A(self) -> Tensor:
        return self.A if self._has_own_A() else self._current(own_tensor(self, "raw_A"))

    def _has_own_A(self) -> bool:
        return type(self).A is not ConstrainedWeights.A

    def _settings(self) -> dict[str, Any]:
        eta = None
        if self.log_eta is not None:
            eta = "learn"
        elif self.fixed_eta is not None:
            eta = "fixed"
        return {**super()._settings(), "constraint": self._constraint, "eta": eta}


class ConstrainedLayer(ConstrainedWeights, EquilibriumLayer):
    """An equilibrium layer with such weights."""

    _constrained_by_construction = True

    def __init__(self, B_shape: tuple[int, ...], options: Options) -> None:
        super().__init__(options.gamma, options.activation, options.solver, options.backward_solver)
        self._add_weights(B_shape, options)

    def extra_repr(self) -> str:
        return super().extra_repr() + (", bias=False" if self.b is None else "")


class WeightLayer(ConstrainedLayer):
    """A layer whose map holds ``A`` alone, so that one autograd node covers the constraint and the solve."""

    def bind(self) -> WeightMap:
        return self._map(self._current_A())

    def _kept_weights(self) -> Memo:
        return self._constrained

    def _map(self, A: Tensor) -> WeightMap:
        """The map whose weight is ``A``."""
        raise NotImplementedError

    def _bind_for_call(self, further: dict[str, Any]) -> tuple[RecurrentMap, Origin | None]:
        if torch.is_grad_enabled() and not further and not self._has_own_map():
            raw, bound = own_tensor(self, "raw_A"), self._bound()
            if kernel_applies(raw, bound):
                A, origin = room_for(self._rule(), raw, bound)
                return self._map(A), origin
        return self.bind(**further), None

    def _has_own_map(self) -> bool:
        """Whether the user has changed how ``raw_A`` becomes the map."""
        return self._has_own_A() or type(self).bind is not WeightLayer.bind or "bind" in self.__dict__


def _check_options(options: Options, n: int) -> None:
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
