"""The equilibrium layer, whatever its injection and its map are."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torch_nemo import _compat, activations
from torch_nemo.activations.lookup import ActivationLike
from torch_nemo.autodiff.hook import equilibrium
from torch_nemo.backends import Equation, Plan
from torch_nemo.backends.weights import Origin
from torch_nemo.errors import check_alike, check_floating
from torch_nemo.functional import as_solution, presented, starting_point
from torch_nemo.maps import RecurrentMap
from torch_nemo.memo import Memo
from torch_nemo.modes import has_values
from torch_nemo.nn.injection import Injection
from torch_nemo.nn.reporting import SolvingModule
from torch_nemo.nn.settings import SettingsModule
from torch_nemo.operators import Problem, Subdifferential
from torch_nemo.operators.error_bounds import network_radius
from torch_nemo.operators.network import Recurrence
from torch_nemo.precision import (
    autocasting,
    full_precision,
    round_up,
    widest_dtype,
    working_dtype,
)
from torch_nemo.solution import Report, Solution
from torch_nemo.solvers import Guarantee
from torch_nemo.solvers.lookup import SolverLike

#: The attributes that a layer's plan is made from. Setting one of them makes a new plan.
_PLANNED = frozenset({"_activation", "_solver", "_backward_solver", "_gamma"})


class EquilibriumLayer(SolvingModule, SettingsModule):
    """The base of the layers that return the ``x`` with ``x = φ(Ax + c)``, and of your own.

    A subclass holds its parameters and defines :meth:`inject`, which gives ``c``, and :meth:`bind`, which
    gives ``A``. It gets every solver, all derivatives, the error bound, ``torch.compile`` and
    ``torch.export``. ``examples/custom_layer.py`` is a whole one. If ``A`` depends on further inputs, such
    as a graph, give :meth:`bind` keyword arguments: a call passes its own keywords on to it.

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

    def forward(self, u: Tensor, x0: Tensor | None = None, **further: Any) -> Tensor:
        """The equilibrium for the input ``u``. A good guess ``x0`` saves steps."""
        return self._call(u, x0, further)

    def solve(self, u: Tensor, x0: Tensor | None = None, trace: bool = False, **further: Any) -> Solution:
        """As a call, but with the solve's status, residual and error bound."""
        return self._as_a_call(lambda u, x0, **more: self._call(u, x0, more, True, trace), u, x0, **further)

    def _call(
        self,
        u: Tensor,
        x0: Tensor | None,
        further: dict[str, Any],
        reports: bool = False,
        trace: bool = False,
    ) -> Any:
        """Pose the equation and solve it. Returns the output, or a ``Solution`` if the call ``reports``."""
        check_floating("the input", u)
        is_autocast = autocasting(u)
        with full_precision(u, convolutions=self.sample_dims > 1):
            injection, A, origin, batch_shape = self._parts(u, further)
            weight = A.tensors()[0]
            if not is_autocast:
                check_alike("the input", u, "the layer", weight)
            working = working_dtype(weight)
            c, dtype = injection.value(working), working if is_autocast else u.dtype
        start = None if x0 is None else starting_point(x0, c, batch_shape)
        eta = self._eta() if origin is None else origin.eta
        plan = self._call_plan if dtype is working else self._call_plan.rounding_to(dtype)
        record = self.new_record(trace, self._factorisation)
        record.weights = self._kept_weights()
        x, report = equilibrium(Equation(A.to(working), c, None, start, eta), plan, record, origin)
        # The kernel's x is a new tensor, which only a graph or an error bound would keep.
        is_shared = reports or report.backend != "native" or x.requires_grad
        output = presented(x, batch_shape, dtype, self._memory_format(u), is_shared)
        if not reports:
            return output
        if not has_values(x):  # A traced graph gives the status of each row.
            converged, residual = (
                A.samples.from_rows(report.converged, True),
                A.samples.from_rows(report.residual, 0),
            )
            report = Report(report.iterations, converged, residual)
        bound = _deferred_error_bound(injection, A, eta, self._activation, x)
        return as_solution(output, report, batch_shape, bound, record)

    def _parts(
        self, u: Tensor, further: dict[str, Any]
    ) -> tuple[Injection, RecurrentMap, Origin | None, tuple[int, ...] | None]:
        """The injection, the map and its origin, and the batch dimensions unless there is just one."""
        self.check_input(u)
        batch_shape = None if u.dim() == self.sample_dims + 1 else tuple(u.shape[: -self.sample_dims])
        injection = self.inject(u if batch_shape is None else u.reshape(-1, *u.shape[-self.sample_dims :]))
        A, origin = self._bind_for_call(self._checked(u, further) if further else further)
        if not (isinstance(injection, Injection) and isinstance(A, RecurrentMap)):
            raise TypeError(_wrong_parts(type(self).__name__, injection, A))
        return injection, A, origin, batch_shape

    def _bind_for_call(self, further: dict[str, Any]) -> tuple[RecurrentMap, Origin | None]:
        """The map, and the origin of its weight if the solve is to apply the constraint itself."""
        return self.bind(**further), None

    def _checked(self, u: Tensor, further: dict[str, Any]) -> dict[str, Any]:
        """A call's further inputs, as :meth:`bind` is to get them."""
        return further

    def _eta(self) -> Tensor | None:
        """The norm's weights; None for ones."""
        return None

    def _kept_weights(self) -> Memo | None:
        """Where the layer keeps its constrained weights between calls in inference, if it does."""
        return None

    def _memory_format(self, u: Tensor) -> torch.memory_format:
        return torch.contiguous_format

    def _new_plan(self) -> Plan:
        unchecked = not self._constrained_by_construction
        return Plan(self._activation, self._solver, self.backward_solver, unchecked, margin=1 - self._gamma)

    def __setattr__(self, name: str, value: Any) -> None:
        super().__setattr__(name, value)
        if name in _PLANNED and "_activation" in vars(self):  # The constructor sets that one last.
            self._call_plan = self._new_plan()

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in super().__getstate__().items() if name != "_call_plan"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(_compat.upgrade_layer(state))
        self._call_plan = self._new_plan()

    def extra_repr(self) -> str:
        shown = {**self._settings(), "solver": type(self.solver).__name__}
        return ", ".join(f"{name}={value}" for name, value in shown.items() if value is not None)


def _wrong_parts(layer: str, injection: object, A: object) -> str:
    if not isinstance(injection, Injection):
        return (
            f"{layer}.inject must return a nemo.nn.Injection, such as "
            f"Injection(torch.nn.functional.linear, u, weight, bias); got {type(injection).__name__}. For a "
            "c that is worked out already, return Injection(torch.clone, c)."
        )
    return f"{layer}.bind must return a nemo.maps.RecurrentMap that holds the weights; got {type(A).__name__}"


def _deferred_error_bound(
    injection: Injection, A: RecurrentMap, eta: Tensor | None, activation: activations.Activation, x: Tensor
) -> Callable[[], Tensor]:
    """The bound is worked out on demand, from copies, since the originals may change by then."""

    def copy(tensor: Tensor) -> Tensor:
        return tensor.detach().clone()

    copies = injection.converted(copy), A.converted(copy), None if eta is None else copy(eta)
    return partial(_error_bound, *copies, activation, x.detach())


def _error_bound(
    injection: Injection, A: RecurrentMap, eta: Tensor | None, activation: activations.Activation, x: Tensor
) -> Tensor:
    """The bound against the exact ``Bu + b``, not the rounded one that the solve saw."""
    wide = widest_dtype(x)
    with full_precision(x):
        radius = network_radius(A.to(wide), injection.offset(wide), activation, x.to(wide), eta)
    return round_up(A.samples.largest(radius.expand_as(x)), x.dtype)
