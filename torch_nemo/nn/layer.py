"""The equilibrium layer, whatever its linear maps are."""

import math
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any, Literal

import torch
from torch import Tensor, nn

from torch_nemo import activations, norms
from torch_nemo.activations.lookup import ActivationLike
from torch_nemo.errors import check_alike, check_choice, check_floating, check_number
from torch_nemo.functional import starting_point
from torch_nemo.implicit.forward import Outputs
from torch_nemo.implicit.hook import equilibrium
from torch_nemo.implicit.modes import autocasting, full_precision, transformed, working_dtype
from torch_nemo.implicit.plan import Plan
from torch_nemo.memo import Memo
from torch_nemo.nn import settings
from torch_nemo.nn.reporting import SolvingModule
from torch_nemo.operators import Problem, Subdifferential
from torch_nemo.operators.error_bounds import EPS64, network_radius, round_up
from torch_nemo.operators.network import Recurrence
from torch_nemo.projection import constrain
from torch_nemo.solution import Record, Solution
from torch_nemo.solvers import Guarantee
from torch_nemo.solvers.lookup import SolverLike

Constraint = Literal["projection", "diagonal"]
Eta = Tensor | Literal["learn"] | None


class EquilibriumLayer(SolvingModule):
    """The base of :class:`Equilibrium` and :class:`EquilibriumConv2d`, for ``isinstance`` checks.

    Its parameters are ``raw_A``, which the constraint turns into ``A``; ``B``; ``b``; and ``log_eta`` if
    the weights are learned.
    """

    #: How many trailing dimensions make one sample.
    _dims: int
    b: nn.Parameter | None
    log_eta: nn.Parameter | None
    fixed_eta: Tensor | None

    def __init__(
        self,
        shape: tuple[int, ...],
        kind: str,
        gamma: float,
        activation: ActivationLike,
        solver: SolverLike,
        backward_solver: SolverLike | None,
        constraint: Constraint,
        eta: Eta,
        bias: bool,
        factory: dict[str, Any],
    ) -> None:
        """``shape`` is that of ``B``, and ``kind`` names the linear map of ``A``."""
        super().__init__(solver, backward_solver)
        check_choice("constraint", constraint, ("projection", "diagonal"))
        if not isinstance(bias, bool):
            raise TypeError(f"bias must be True or False; got {bias!r}")
        if isinstance(eta, str) and eta != "learn":
            raise ValueError(f"eta must be None, 'learn' or a tensor of positive weights; got {eta!r}")
        if factory["dtype"] is not None and not factory["dtype"].is_floating_point:
            raise TypeError(f"dtype must be a floating-point type; got {factory['dtype']}")
        self.gamma = gamma
        self._constraint, self._kind = constraint, kind
        self._activation = activations.resolve(activation)
        self._constrained, self._inverse = Memo(), Memo()
        self._solvers_changed()

        n = shape[0]
        self._initial_eta = None
        if not (eta is None or isinstance(eta, str)):
            if norms.as_eta(eta, n).is_meta:
                raise ValueError("eta must hold values; got a tensor on the meta device")
            self._initial_eta = eta.tolist()
        self.raw_A = nn.Parameter(torch.empty(n, n, *shape[2:], **factory))
        self.B = nn.Parameter(torch.empty(shape, **factory))
        self.register_parameter("b", nn.Parameter(torch.empty(n, **factory)) if bias else None)
        learned = isinstance(eta, str)
        self.register_parameter("log_eta", nn.Parameter(torch.empty(n, **factory)) if learned else None)
        self.register_buffer("fixed_eta", torch.empty(n, **factory) if self._initial_eta else None)
        self.reset_parameters()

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
    def gamma(self) -> float:
        """The bound on ``μ(A)``. It can be set."""
        return self._gamma

    @gamma.setter
    def gamma(self, gamma: float) -> None:
        self._gamma = check_number("gamma", gamma, "a finite number below 1", lambda gamma: gamma < 1)

    @property
    def constraint(self) -> str:
        return self._constraint

    @property
    def activation(self) -> activations.Activation:
        return self._activation

    @property
    def eta(self) -> Tensor:
        """The weights of the norm in which ``μ(A) ≤ gamma``."""
        eta = self._weights()
        return self.raw_A.new_ones(self.raw_A.shape[0]) if eta is None else eta

    @property
    def A(self) -> Tensor:
        """The recurrent weights in use: ``raw_A`` after the constraint."""
        shrink, learned = self._constraint == "projection", self.log_eta is not None
        return constrain(self.raw_A, self._gamma, self._weights(), shrink=shrink, similar=learned)

    def log_norm(self) -> Tensor:
        """``μ∞(A)`` under the weights ``eta``, in float64."""
        return norms.row_measures(self.A, self._weights()).max()

    def guarantee(self) -> Guarantee:
        """The solver's step, its proved range and its contraction factor, for the current weights."""
        A = self._plan.linear_map(self.A.detach())
        F = Recurrence(A, A.weight.new_zeros(()))
        if (eta := self._weights()) is not None:
            F.eta = eta.detach()
        return self.solver._guarantee(Problem(F, Subdifferential.of(self._activation)))

    def forward(self, u: Tensor, x0: Tensor | None = None) -> Tensor:
        """The equilibrium for the input ``u``. A good guess ``x0`` saves steps."""
        batch = self._batch(u)
        x = self._equilibrium(self._current_A(), batch, u, x0, self._new_record(False))[0]
        return self._present(x, u)

    def solve(self, u: Tensor, x0: Tensor | None = None, trace: bool = False) -> Solution:
        """As a call, but with the solve's status, residual and error bound."""
        batch, A, record = self._batch(u), self._current_A(), self._new_record(trace)
        x, _, converged, residual, iterations = self._equilibrium(A, batch, u, x0, record)
        output, lead = self._present(x, u), u.shape[: -self._dims]
        # The bound is worked out on demand, from copies, since the originals may change by then.
        inputs = batch, self.B, self.b, self._weights()
        copies: list[Any] = [t if t is None else t.detach().clone() for t in inputs]
        bound = partial(
            _error_bound, self._plan, self._input_map(), A.detach(), x.detach(), output.dtype, *copies
        )
        return Solution(output, converged.view(lead), residual.view(lead), iterations, bound, record)

    def _input_map(self) -> Callable[[Tensor, Tensor, Tensor | None], Tensor]:
        """The function ``(u, B, b) ↦ Bu + b`` on a batch."""
        raise NotImplementedError

    def _check_input(self, u: Tensor) -> None:
        raise NotImplementedError

    def _memory_format(self, u: Tensor) -> torch.memory_format:
        return torch.contiguous_format

    def _weights(self) -> Tensor | None:
        return self.fixed_eta if self.log_eta is None else self.log_eta.exp()

    def _current_A(self) -> Tensor:
        """``A``, which inference takes from the last call if nothing that it depends on has changed."""
        if torch.is_grad_enabled() or torch.compiler.is_compiling() or self.raw_A.is_meta or transformed():
            return self.A
        return self._constrained.get(lambda: self.A, self.raw_A, self._weights(), self._gamma)

    def _batch(self, u: Tensor) -> Tensor:
        """``u``, checked, with one batch dimension and in the dtype of the solve."""
        check_floating("the input", u)
        self._check_input(u)
        if not autocasting(u) or u.dtype == torch.float64:  # which autocast never rounds
            check_alike("the input", u, "the layer", self.B)
        batch = u if u.dim() == self._dims + 1 else u.reshape(-1, *u.shape[-self._dims :])
        return batch.to(working_dtype(self.B))

    def _equilibrium(self, A: Tensor, batch: Tensor, u: Tensor, x0: Tensor | None, record: Record) -> Outputs:
        dtype, b = batch.dtype, self.b
        with full_precision(batch):
            c = self._input_map()(batch, self.B.to(dtype), b if b is None else b.to(dtype))
        if x0 is not None:
            x0 = starting_point(x0, (*u.shape[: -self._dims], *c.shape[1:]), c).reshape(c.shape)
        return equilibrium(A.to(dtype), c, x0, self._plan, record, self._inverse, self._plan_text)

    def _present(self, x: Tensor, u: Tensor) -> Tensor:
        """A copy of ``x`` shaped like the input. The caller may change it; the hook keeps its own."""
        dtype = x.dtype if autocasting(u) else u.dtype
        x = x.to(dtype, copy=True, memory_format=self._memory_format(u))
        return x if u.dim() == self._dims + 1 else x.view(*u.shape[: -self._dims], *x.shape[1:])

    def _solvers_changed(self) -> None:
        self._plan = Plan(self._activation, self.solver, self.backward_solver, self._kind)
        self._plan_text = None
        with suppress(TypeError):  # only compiling needs the text, and raises this again
            self._plan_text = self._plan.to_text()

    def _settings(self) -> dict[str, Any]:
        """What, besides the tensors, decides the function that the layer computes."""
        eta = "learn" if self.log_eta is not None else None if self.fixed_eta is None else "fixed"
        return {
            "gamma": self._gamma,
            "activation": repr(self._activation),
            "constraint": self._constraint,
            "eta": eta,
        }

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

    def extra_repr(self) -> str:
        shown = {name: value for name, value in self._settings().items() if value is not None}
        shown["solver"] = type(self.solver).__name__
        return ", ".join(f"{name}={value}" for name, value in shown.items()) + ", bias=False" * (
            self.b is None
        )


def _error_bound(
    plan: Plan,
    input_map: Callable[[Tensor, Tensor, Tensor | None], Tensor],
    A: Tensor,
    x: Tensor,
    returned: torch.dtype,
    u: Tensor,
    B: Tensor,
    b: Tensor | None,
    eta: Tensor | None,
) -> Tensor:
    """The bound against the exact ``Bu + b``, not the rounded one that the solve saw."""
    u, B, b = u.double(), B.double(), b if b is None else b.double()
    c_error = (B[0].numel() + 2) * EPS64 * input_map(u.abs(), B.abs(), b if b is None else b.abs())
    linear, point = plan.linear_map(A.double()), x.to(returned).double()
    radius = network_radius(linear, input_map(u, B, b), c_error, plan.activation, point, eta)
    return round_up(radius.flatten(1).amax(1), x.dtype)
