"""The equilibrium layer, whatever its injection and its map are. ``_call`` is the whole method."""

import inspect
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torch_nemo import activations
from torch_nemo.activations.lookup import ActivationLike
from torch_nemo.autodiff.hook import equilibrium
from torch_nemo.backends import HALF_NAMES, Equation, Plan
from torch_nemo.batch import Batch
from torch_nemo.errors import check_alike, check_floating
from torch_nemo.maps import RecurrentMap
from torch_nemo.memo import Memo
from torch_nemo.modes import has_values
from torch_nemo.nn.injection import Injection
from torch_nemo.nn.reporting import SolvingModule
from torch_nemo.nn.settings import SettingsModule
from torch_nemo.operators import Problem, Subdifferential
from torch_nemo.operators.error_bounds import network_error
from torch_nemo.operators.network import Recurrence
from torch_nemo.precision import autocasting, full_precision, widest_dtype, working_dtype
from torch_nemo.solution import Report, Solution
from torch_nemo.solvers import Guarantee
from torch_nemo.solvers.lookup import SolverLike


class EquilibriumLayer(SolvingModule, SettingsModule):
    """The base of the layers that return the ``x`` with ``x = φ(Ax + c)``, and of your own.

    A subclass holds its parameters and defines :meth:`inject`, which gives ``c``, and :meth:`bind`, which
    gives ``A``. It gets every solver, all derivatives, the error bound, ``torch.compile`` and
    ``torch.export``. ``examples/custom_layer.py`` is a whole one. If ``A`` depends on further inputs, such
    as a graph, give :meth:`bind` keyword arguments: a call passes its own keywords on to it. An argument
    named ``u`` gets the input itself. ``A`` may then differ by sample, as in ``examples/gated_layer.py``.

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
    #: Whether ``bind`` has an argument named ``u``.
    _binds_input = False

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
        self._memo = Memo()

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        u = inspect.signature(cls.bind).parameters.get("u")
        cls._binds_input = u is not None and u.kind in (u.POSITIONAL_OR_KEYWORD, u.KEYWORD_ONLY)

    def _call(
        self,
        u: Tensor,
        x0: Tensor | None,
        further: dict[str, Any],
        reports: bool = False,
        trace: bool = False,
    ) -> Any:
        """Returns the output, or a ``Solution`` if the call ``reports``."""
        batch, inputs = self._batch(u)
        is_autocast = autocasting(u)
        keywords = self._bind_keywords(inputs, further)
        plan = self._plan(None if is_autocast else u.dtype, not keywords, trace)
        record = self._new_record()

        with full_precision(u, convolutions=self.sample_dims > 1):
            # The input enters as Bu + b.
            injection = self.inject(inputs)
            # The raw weights are projected onto μ∞(A) ≤ γ.
            A = self.bind(**keywords)
            c = self._evaluate(injection, A, None if is_autocast else u)
        equation = Equation(A.to(c.dtype), c, x0=batch.start(x0, c), eta=self._eta())
        # The solver runs under no_grad, and a backward hook will solve the adjoint.
        x, report = equilibrium(equation, plan, record)

        dtype = x.dtype if is_autocast else u.dtype
        output = batch.output(x, dtype, self._memory_format(u), is_shared=reports or x.requires_grad)
        if not reports:
            return output
        if not has_values(x):  # A traced graph gives the status of each row.
            from_rows = A.samples(x).from_rows
            report = Report(
                report.iterations, from_rows(report.converged, True), from_rows(report.residual, 0)
            )
        # The bound is worked out on demand, from copies, since the originals may change by then.
        eta = None if equation.eta is None else _copy(equation.eta)
        copies = injection.converted(_copy), A.converted(_copy)
        bound = partial(_error_bound, *copies, self._activation, x.detach(), eta)
        return batch.solution(output, report, bound, record)

    def forward(self, u: Tensor, x0: Tensor | None = None, **further: Any) -> Tensor:
        """The equilibrium for the input ``u``. A good guess ``x0`` saves steps."""
        return self._call(u, x0, further)

    def solve(self, u: Tensor, x0: Tensor | None = None, trace: bool = False, **further: Any) -> Solution:
        """As a call, but with the solve's status, residual and error bound."""
        return self._as_a_call(lambda u, x0, **more: self._call(u, x0, more, True, trace), u, x0, **further)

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

    def log_norm(self, u: Tensor | None = None, **further: Any) -> Tensor:
        """``μ∞(A)`` under the layer's weights, in float64 where the device has it.

        If ``A`` depends on the inputs of a call, pass those. The result has an entry for each sample if
        ``A`` differs by sample, and is one number otherwise.
        """
        A, like = self._map_and_state(u, further)
        measures = A.measures(self._eta(), like)
        if measures.dim() < like.dim():
            return measures.max()
        each = measures.flatten(1).amax(1)
        if (
            A.diagonal().dim() < like.dim()
            and len(each)
            and (len(each) == 1 or each.allclose(each[0], 1e-12, 0))
        ):
            return each.max()
        return each if u is None else each.view(u.shape[: -self.sample_dims])

    @torch.no_grad()
    def guarantee(self, u: Tensor | None = None, **further: Any) -> Guarantee:
        """The solver's step, its proved range and its contraction factor, for the current weights.

        If ``A`` depends on the inputs of a call, pass those. The range and the factor hold for all samples.
        """
        A, like = self._map_and_state(u, further)
        eta = self._eta()
        F = Recurrence(A.converted(Tensor.detach), like, eta if eta is None else eta.detach(), Memo())
        return self.solver.guarantee_on(Problem(F, Subdifferential.of(self._activation)))

    def _map_and_state(self, u: Tensor | None, further: dict[str, Any]) -> tuple[RecurrentMap, Tensor]:
        """The map of a call, and zeros in the shape of its state. With no ``u``, the diagonal gives that."""
        if u is None:
            A = self.bind(**self._bind_keywords(None, further))
            like = torch.zeros_like(A.diagonal())
            return A, like if further and like.dim() > self.sample_dims else like[None]
        inputs = self._batch(u)[1]
        injection = self.inject(inputs)
        A = self.bind(**self._bind_keywords(inputs, further))
        c = self._evaluate(injection, A, u)
        return A.to(c.dtype), torch.zeros_like(c)

    def _batch(self, u: Tensor) -> tuple[Batch, Tensor]:
        """Check the input. Returns its batch dimensions, and the input with just one."""
        check_floating("the input", u)
        self.check_input(u)
        batch = Batch(tuple(u.shape)[: -self.sample_dims])
        return batch, batch.flatten(u)

    def _bind_keywords(self, u: Tensor | None, further: dict[str, Any]) -> dict[str, Any]:
        """The arguments of :meth:`bind`, from those of a call."""
        if u is None or not self._binds_input:
            return further
        like = [*self.parameters(), u][0]  # torch 2.5 cannot trace `next` with a default.
        return {"u": u.to(like.dtype), **further}  # Autocast may have narrowed it.

    def _evaluate(self, injection: Injection, A: RecurrentMap, u: Tensor | None) -> Tensor:
        """``c`` in the precision of the solve. ``u`` is the input, unless autocast lets it have any dtype."""
        if not (isinstance(injection, Injection) and isinstance(A, RecurrentMap)):
            raise TypeError(_wrong_parts(type(self).__name__, injection, A))
        weight = A.tensors()[0]
        if u is not None:
            check_alike("the input", u, "the layer", weight)
        return injection.value(working_dtype(weight))

    def _plan(self, output_dtype: torch.dtype | None, joinable: bool, trace: bool) -> Plan:
        return Plan(
            self._activation,
            self._solver,
            self._backward_solver or self._solver,
            unchecked=not self._constrained_by_construction,
            rounded_to=HALF_NAMES.get(output_dtype),
            margin=1 - self._gamma_for_call(),
            joinable=joinable,
            tracing=trace,
            memo=self._memo,
        )

    def _eta(self) -> Tensor | None:
        """The norm's weights; None for ones."""
        return None

    def _memory_format(self, u: Tensor) -> torch.memory_format:
        return torch.contiguous_format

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


def _copy(tensor: Tensor) -> Tensor:
    return tensor.detach().clone()


def _error_bound(
    injection: Injection, A: RecurrentMap, phi: activations.Activation, x: Tensor, eta: Tensor | None
) -> Tensor:
    """The bound against the exact ``Bu + b``, not the rounded one that the solve saw."""
    with full_precision(x):
        return network_error(A, injection.offset(widest_dtype(x)), phi, x, eta)
