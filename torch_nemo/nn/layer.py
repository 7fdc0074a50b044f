"""The equilibrium layer, whatever its injection and its map are."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_nemo import _compat, activations
from torch_nemo.activations.lookup import ActivationLike
from torch_nemo.autodiff.hook import Result, equilibrium
from torch_nemo.autodiff.plan import Plan, half_name
from torch_nemo.backends import Equation
from torch_nemo.errors import check_alike, check_floating, check_number
from torch_nemo.functional import starting_point
from torch_nemo.maps import RecurrentMap
from torch_nemo.memo import Memo
from torch_nemo.modes import has_values
from torch_nemo.nn import settings
from torch_nemo.nn.injection import Injection
from torch_nemo.nn.reporting import SolvingModule
from torch_nemo.operators import Problem, Subdifferential
from torch_nemo.operators.error_bounds import network_radius
from torch_nemo.operators.network import Recurrence
from torch_nemo.precision import (
    autocasting,
    full_precision,
    round_up,
    widest_dtype,
    without_autocast,
    working_dtype,
)
from torch_nemo.solution import Record, Solution
from torch_nemo.solvers import Guarantee
from torch_nemo.solvers.lookup import SolverLike


class Call(NamedTuple):
    """One call of a layer, ready to be solved."""

    injection: Injection
    A: RecurrentMap
    eta: Tensor | None
    #: The input's leading dimensions, if the solve sees them as one; else None.
    batch_shape: tuple[int, ...] | None
    #: The output's.
    dtype: torch.dtype
    memory_format: torch.memory_format = torch.contiguous_format


class EquilibriumLayer(SolvingModule):
    """The base of the layers that return the ``x`` with ``x = φ(Ax + c)``, and of your own.

    A subclass holds its parameters and defines :meth:`inject`, which gives ``c``, and :meth:`bind`, which
    gives ``A``. It gets every solver, all derivatives, the error bound, ``torch.compile`` and
    ``torch.export``. ``examples/custom_layer.py`` is a whole one.

    Shape: ``(*, sample) -> (*, state)``, where a sample is the last ``sample_dims`` dimensions.

    Args:
        gamma: The bound on ``μ∞(A)`` that :meth:`bind` must keep. A call refuses a map with ``μ∞(A) ≥ 1``.
        activation: A name, the matching ``torch.nn`` module, or an :class:`Activation`.
        solver: A name or a :class:`Solver`.
        backward_solver: The solver for gradients, by default ``solver``.

    >>> import torch_nemo as nemo
    >>> isinstance(nemo.Equilibrium(3, 4), EquilibriumLayer)
    True
    """

    #: How many trailing dimensions of the input make one sample.
    sample_dims = 1
    #: Whether a constraint vouches for ``μ(A) < 1``, so that calls need not check it.
    _constrained_by_construction = False
    #: Whether ``certify`` has bounds for this very class, and whether ``deploy`` can freeze the layer.
    _certifiable = _freezable = False

    def __init__(
        self,
        gamma: float = 0.95,
        activation: ActivationLike = "relu",
        solver: SolverLike = "auto",
        backward_solver: SolverLike | None = None,
    ) -> None:
        super().__init__(solver, backward_solver)
        self.gamma = gamma
        self._activation = activations.resolve(activation)
        self._factorisation = Memo()

    def inject(self, u: Tensor) -> Injection:
        """How to get ``c`` from a batch ``u`` of shape ``(batch, *)``."""
        raise NotImplementedError(f"{type(self).__name__} must define inject")

    def bind(self) -> RecurrentMap:
        """``A``, built from the current parameters."""
        raise NotImplementedError(f"{type(self).__name__} must define bind")

    def check_input(self, u: Tensor) -> None:
        """Raise a ``ValueError`` if ``u``, with any leading dimensions, has the wrong shape."""
        if u.dim() < self.sample_dims:
            raise ValueError(
                f"the input must have {self.sample_dims} or more dimensions; got {tuple(u.shape)}"
            )

    @property
    def gamma(self) -> float:
        """The bound on ``μ(A)``. It can be set."""
        return self._gamma

    @gamma.setter
    def gamma(self, gamma: float) -> None:
        self._gamma = check_number("gamma", gamma, "a finite number below 1", lambda gamma: gamma < 1)

    @property
    def activation(self) -> activations.Activation:
        """``φ``."""
        return self._activation

    def log_norm(self) -> Tensor:
        """``μ∞(A)`` under the layer's weights, in float64 where the device has it."""
        return self.bind().measures(self._eta()).max()

    def guarantee(self) -> Guarantee:
        """The solver's step, its proved range and its contraction factor, for the current weights."""
        with torch.no_grad():
            A, eta = self.bind().converted(Tensor.detach), self._eta()
            F = Recurrence(
                A, torch.zeros_like(A.diagonal())[None], eta if eta is None else eta.detach(), Memo()
            )
            return self.solver.guarantee_on(Problem(F, Subdifferential.of(self._activation)))

    def forward(self, u: Tensor, x0: Tensor | None = None) -> Tensor:
        """The equilibrium for the input ``u``. A good guess ``x0`` saves steps."""
        return self._output(self._prepare(u), x0)

    def solve(self, u: Tensor, x0: Tensor | None = None, trace: bool = False) -> Solution:
        """As a call, but with the solve's status, residual and error bound."""
        return self._as_a_call(lambda u, x0: self._solution(self._prepare(u), x0, trace), u, x0)

    # The steps of a call, in order.

    def _prepare(self, u: Tensor) -> Call:
        check_floating("the input", u)
        self.check_input(u)
        single = u.dim() == self.sample_dims + 1
        batch = u if single else u.reshape(-1, *u.shape[-self.sample_dims :])
        with without_autocast(u):
            injection, A = self.inject(batch), self.bind()
        if not isinstance(injection, Injection):
            raise TypeError(
                f"{type(self).__name__}.inject must return a nemo.nn.Injection, such as Injection("
                f"torch.nn.functional.linear, u, weight, bias); got {type(injection).__name__}. For a c "
                "that is worked out already, return Injection(torch.clone, c)."
            )
        if not isinstance(A, RecurrentMap):
            raise TypeError(
                f"{type(self).__name__}.bind must return a nemo.maps.RecurrentMap that holds the weights; "
                f"got {type(A).__name__}"
            )
        batch_shape = None if single else tuple(u.shape[: -self.sample_dims])
        return Call(injection, A, self._eta(), batch_shape, output_dtype(u, A), self._memory_format(u))

    def _solve(self, call: Call, x0: Tensor | None, record: Record) -> Result:
        dtype = torch.float64 if call.dtype == torch.float64 else torch.float32
        with full_precision(call.injection.u, convolutions=self.sample_dims > 1):
            c = call.injection.value(dtype)
        if x0 is not None:
            shape = c.shape if call.batch_shape is None else (*call.batch_shape, *c.shape[1:])
            x0 = starting_point(x0, shape, c).reshape(c.shape)
        unchecked = not self._constrained_by_construction
        plan = Plan(
            self._activation,
            self.solver,
            self.backward_solver,
            unchecked,
            half_name(call.dtype),
            margin=1 - self._gamma,
        )
        return equilibrium(
            Equation(call.A.to(dtype), c, x0=x0, eta=call.eta), plan, record, self._factorisation
        )

    def _output(self, call: Call, x0: Tensor | None) -> Tensor:
        return _presented(self._solve(call, x0, self.new_record()).x, call)

    def _solution(self, call: Call, x0: Tensor | None, trace: bool) -> Solution:
        record = self.new_record(trace)
        x, converged, residual, iterations = self._solve(call, x0, record)
        if not has_values(x):  # the operator gives them for each row
            converged, residual = (
                call.A.samples.from_rows(converged, True),
                call.A.samples.from_rows(residual, 0),
            )
        if call.batch_shape is not None:
            converged, residual = converged.view(call.batch_shape), residual.view(call.batch_shape)
        bound = _deferred_error_bound(call, self._activation, x)
        return Solution(_presented(x, call), converged, residual, iterations, bound, record)

    def _eta(self) -> Tensor | None:
        """The norm's weights; None for ones."""
        return None

    def _memory_format(self, u: Tensor) -> torch.memory_format:
        return torch.contiguous_format

    # Saving and loading.

    def _settings(self) -> dict[str, Any]:
        """What, besides the tensors, decides the function that the layer computes."""
        return {"gamma": self._gamma, "activation": repr(self._activation)}

    def get_extra_state(self) -> Tensor:
        return settings.encode(self._settings())

    def set_extra_state(self, state: Any) -> None:
        """There is nothing to set: settings that differ were refused before any weight was copied."""

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        saved = state_dict.get(f"{prefix}_extra_state")
        reason = None if saved is None else settings.conflict(saved, self._settings())
        if reason is not None:
            raise RuntimeError(
                f"Cannot load {prefix[:-1] or 'the state dict'} into {type(self).__name__}: {reason}"
            )
        super()._load_from_state_dict(state_dict, prefix, *args)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(_compat.upgrade_layer(state))

    def extra_repr(self) -> str:
        shown = {**self._settings(), "solver": type(self.solver).__name__}
        return ", ".join(f"{name}={value}" for name, value in shown.items() if value is not None)


def output_dtype(u: Tensor, A: RecurrentMap) -> torch.dtype:
    """The dtype of the layer's weights, which the input must have too. Under autocast, float32 at least."""
    weight = A.tensors()[0]
    if autocasting(u):
        return working_dtype(weight)
    check_alike("the input", u, "the layer", weight)
    return u.dtype


def _presented(x: Tensor, call: Call) -> Tensor:
    """A copy of ``x`` shaped like the input. The caller may change it; the hook keeps its own."""
    x = x.to(call.dtype, copy=True, memory_format=call.memory_format)
    return x if call.batch_shape is None else x.view(*call.batch_shape, *x.shape[1:])


def _deferred_error_bound(call: Call, activation: activations.Activation, x: Tensor) -> Callable[[], Tensor]:
    """The bound is worked out on demand, from copies, since the originals may change by then."""

    def copy(tensor: Tensor) -> Tensor:
        return tensor.detach().clone()

    eta = None if call.eta is None else copy(call.eta)
    copied = Call(call.injection.converted(copy), call.A.converted(copy), eta, None, call.dtype)
    return partial(_error_bound, copied, activation, x.detach())


def _error_bound(call: Call, activation: activations.Activation, x: Tensor) -> Tensor:
    """The bound against the exact ``Bu + b``, not the rounded one that the solve saw."""
    wide = widest_dtype(x)
    with full_precision(x):
        radius = network_radius(
            call.A.to(wide), call.injection.offset(wide), activation, x.to(wide), call.eta
        )
    return round_up(call.A.samples.largest(radius.expand_as(x)), x.dtype)
