"""The recurrent network ``τẋ = −x + φ(Ax + Bu + b)``, run in time."""

import math
import warnings
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from torch_nemo import activations
from torch_nemo.activations.lookup import ActivationLike
from torch_nemo.autodiff.hook import equilibrium
from torch_nemo.autodiff.scan import states_of
from torch_nemo.backends.base import Equation, Plan, Scan
from torch_nemo.errors import (
    ConvergenceWarning,
    check_alike,
    check_count,
    check_flag,
    check_number,
    check_width,
)
from torch_nemo.maps.dense import Dense
from torch_nemo.memo import Memo
from torch_nemo.modes import has_values, refuse_other_exporters, transformed, unwrapped
from torch_nemo.nn import sequences, weights
from torch_nemo.nn.gru_options import GRUOptions
from torch_nemo.nn.sequences import Sequences, TimeSteps
from torch_nemo.nn.settings import SettingsModule
from torch_nemo.nn.weights import ConstrainedWeights, ConstraintName, Eta, WeightOptions
from torch_nemo.operators.steps import oscillating_coefficients, plain_coefficients, warn_of_drift
from torch_nemo.precision import autocasting, full_precision, widest_dtype, working_dtype
from torch_nemo.solution import Record
from torch_nemo.solvers import Auto

#: With no gradient to keep, a long run goes in pieces of about this many values of the state.
_PIECE_VALUES = 2**18
#: The same for other devices, where each piece costs launches.
_DEVICE_PIECE_VALUES = 2**24
#: The logarithms of τ and ω are cut off here, so that neither they nor their squares overflow.
_LARGEST_LOG = 40.0


class ContractingRNN(SettingsModule):
    """A recurrent layer that cannot blow up, and forgets its start at a known rate, whatever its weights are.

    It is called as a one-layer ``nn.GRU`` is. Each unit has a learned time constant ``τ``. Plain units step
    along ``τẋ = −x + φ(Ax + Bu + b)``. Oscillating units have a complex state, which also turns at a learned
    frequency ``ω``, so they can ring. The manual's time series reference has the formulas.

    Args:
        gamma: The bound on ``A``, below 1. Oscillating units need it to be at least 0.
        activation: A name, the matching ``torch.nn`` module, or an :class:`Activation`.
        oscillate: Whether the units oscillate. The state is then ``2 · hidden_size`` wide: the real parts,
            and then the imaginary ones.
        time_constants: The range over which ``τ`` starts, evenly in its logarithm and in the units of ``dt``.
            The frequencies start over the reciprocal range.
        batch_first: Whether the input and the output have the batch before the time.
        constraint: As for :class:`Equilibrium`. Oscillating units take only ``"projection"``.
        eta: The norm's weights: None for all ones, ``"learn"``, or a positive tensor ``(hidden_size,)``.
        num_layers: Only 1. Like ``dropout`` and ``bidirectional``, it is here for code that was written for
            ``nn.GRU``. Any value but the default raises an error that shows what to write instead.

    Shape: ``(length, batch, input_size) -> (length, batch, state_size)``, with a state of
    ``(1, batch, state_size)``. The input may also lack the batch, or be a ``PackedSequence``.

    >>> output, state = ContractingRNN(3, 8)(torch.randn(100, 4, 3))
    >>> output.shape, state.shape
    (torch.Size([100, 4, 8]), torch.Size([1, 4, 8]))
    """

    #: Code that was written for ``nn.GRU`` reads these.
    num_layers = 1
    bidirectional = False
    dropout = 0.0
    proj_size = 0
    #: As in the other constrained layers.
    _start_gamma = 0.9
    _raw_scale = 1.0
    raw_A: nn.Parameter
    B: nn.Parameter
    b: nn.Parameter | None
    log_omega: nn.Parameter | None
    A, eta, constraint = weights.A, weights.eta, weights.constraint

    def __init__(
        self,
        input_size: int,
        hidden_size: int,
        gamma: float = 0.95,
        activation: ActivationLike = "tanh",
        *as_for_gru: Any,
        oscillate: bool = False,
        time_constants: tuple[float, float] = (1, 100),
        batch_first: bool = False,
        constraint: ConstraintName = "projection",
        eta: Eta = None,
        bias: bool = True,
        num_layers: int = 1,
        dropout: float = 0.0,
        bidirectional: bool = False,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        shape = check_count("hidden_size", hidden_size), check_count("input_size", input_size)
        check_flag("oscillate", oscillate)
        check_flag("batch_first", batch_first)
        asked = GRUOptions(
            input_size, hidden_size, num_layers, dropout, bidirectional, bias, batch_first, oscillate
        )
        asked.refuse_positional((gamma, activation, *as_for_gru))
        asked.refuse_missing()
        if oscillate and constraint == "diagonal":
            raise ValueError(
                "constraint='diagonal' cannot hold oscillating units, since their diagonal counts by its "
                "size; use constraint='projection'"
            )
        self.hidden_size, self.input_size = shape
        self.batch_first = batch_first
        self._oscillate = oscillate
        self._time_constants = _checked_range(time_constants)
        self.gamma = gamma
        self._activation = activations.resolve(activation)
        options = WeightOptions(constraint, eta, bias, device, dtype)
        self._weights = ConstrainedWeights.add_to(self, shape, options, Memo(), ball=oscillate)
        self.log_tau = nn.Parameter(self.B.new_empty(shape[0]))
        self.register_parameter("log_omega", nn.Parameter(self.B.new_empty(shape[0])) if oscillate else None)
        self.reset_parameters()

    @torch.no_grad()
    def reset_parameters(self) -> None:
        """Draw the weights as ``nn.Linear`` does, and spread ``τ`` and ``ω`` over their ranges."""
        self._weights.reset(self)
        self._weights.fit_start_to_gamma(self)
        n = self.hidden_size
        low, high = map(math.log, self._time_constants)
        spread = [(low + high) / 2] if n == 1 else [low + (high - low) * k / (n - 1) for k in range(n)]
        self.log_tau.copy_(self.log_tau.new_tensor(spread))
        if self.log_omega is not None:
            self.log_omega.copy_(-self.log_tau[torch.randperm(n, device=self.log_tau.device)])

    @property
    def oscillate(self) -> bool:
        """Whether the units oscillate."""
        return self._oscillate

    @property
    def state_size(self) -> int:
        """The width of the state and of the output."""
        return self.hidden_size << self._oscillate

    @property
    def tau(self) -> Tensor:
        """The time constants, ``(hidden_size,)``. They can be set."""
        return bounded_exp(self.log_tau)

    @tau.setter
    def tau(self, tau: Any) -> None:
        _set_logarithm("tau", self.log_tau, tau)

    @property
    def omega(self) -> Tensor | None:
        """The frequencies in radians per unit of time, or None for plain units. They can be set."""
        return None if self.log_omega is None else bounded_exp(self.log_omega)

    @omega.setter
    def omega(self, omega: Any) -> None:
        if self.log_omega is None:
            raise AttributeError("plain units have no omega; build the layer with oscillate=True")
        _set_logarithm("omega", self.log_omega, omega)

    def forward(
        self, u: Sequences, state: Tensor | None = None, dt: TimeSteps = None, *, hx: Tensor | None = None
    ) -> tuple[Any, Tensor]:
        """The state after each input, and the last state, from which a later call can go on.

        Args:
            state: The state before the first input; zero by default. ``hx`` is ``nn.GRU``'s name for it.
            dt: How long each input lasts: a number, 1 by default, or a tensor shaped like ``u`` without its
                features. With a ``PackedSequence``, that tensor may be padded or packed.
        """
        if hx is not None and state is not None:
            raise TypeError("state and hx are two names of one argument; pass only one")
        state = state if hx is None else hx
        values, working = sequences.values_of(u, self.input_size), working_dtype(self.B)
        shape, is_autocast = sequences.state_shape(u, self.state_size, self.batch_first), autocasting(values)
        if not is_autocast:
            check_alike("the input", values, "the layer", self.B)
        if state is None:
            state = values.new_zeros(shape, dtype=working)
        else:
            sequences.check_state(state, shape)
            if not is_autocast:
                check_alike("state", state, "the input", values)
        dtype = working if is_autocast else values.dtype
        with full_precision(values, convolutions=False):
            run = partial(self._run, self._weights.A_for_call(self).weight.to(working))
            output, state = sequences.run_in_layout(run, u, state.to(working), dt, self.batch_first)
        if has_values(state) and not math.isfinite(unwrapped(state).detach().sum().item()):
            self._warn_unless_finite(unwrapped(state))
        return (output, state) if dtype == working else (output.to(dtype), state.to(dtype))

    def equilibrium(self, u: Tensor, dt: float = 1.0) -> Tensor:
        """The state at rest under a constant input: ``(*, input_size) -> (*, state_size)``.

        It is differentiable. That of oscillating units depends on the step ``dt``, which must be positive.
        """
        check_width("the input", u, self.input_size)
        dt, working = check_number("dt", dt, "a positive number", lambda dt: dt > 0), working_dtype(self.B)
        if not autocasting(u):
            check_alike("the input", u, "the layer", self.B)
        dtype = working if autocasting(u) else u.dtype
        with full_precision(u, convolutions=False):
            A = self._weights.A_for_call(self).weight.to(working)
            B, b = self._input_weights(working)
            c = nn.functional.linear(u.reshape(-1, self.input_size).to(working), B, b)
            if self._oscillate:  # At rest, z = κ φ, where κ = (1 − |λ|) / (1 − λ) has a modulus of at most 1.
                gain, shrink, turn = self._coefficients(A.to(widest_dtype(A)), dt).to(working)
                distance = torch.hypot(shrink, turn)
                kappa = gain / distance * torch.stack([-shrink, turn]) / distance
                A = A * kappa[0]
        solver = Auto(tol=1e-12 if working == torch.float64 else 1e-6)
        plan = Plan(self._activation, solver, solver, margin=1 - self._gamma_for_call(), joinable=True)
        x = equilibrium(Equation(Dense(A), c, eta=self._weights.eta(self)), plan, Record())[0]
        state = x[:, None] * kappa if self._oscillate else x
        return state.reshape(*u.shape[:-1], self.state_size).to(dtype, copy=True)

    @torch.no_grad()
    def rate(self, dt: float | Tensor = 1.0) -> Tensor:
        """The factor ``ρ`` by which a step of ``dt`` brings any two runs under one input closer, or more.

        The distance is the largest ``|x_i − x′_i| / eta_i``. The result is shaped like ``dt``, and is in
        float64 where the device has it.
        """
        A = self.A.to(widest_dtype(self.B))
        steps = sequences.checked_dt(dt, A)
        gain = self._coefficients(A, steps[..., None] if isinstance(steps, Tensor) else steps)[..., 0, :]
        return 1 - gain.amin(-1) * (1 - max(self._gamma, 0))

    def flatten_parameters(self) -> None:
        """Does nothing. Code that was written for ``nn.GRU`` may call it."""

    def _slow_forward(self, *args: Any, **kwargs: Any) -> None:
        """PyTorch calls this while it traces. Its older ONNX exporter would first trip over ``hx``."""
        refuse_other_exporters()

    def _run(self, A: Tensor, u: Tensor, start: Tensor, dt: Any) -> Tensor:
        """The states ``(length, batch, size)``, for a ``dt`` that is a number or ``(length, batch, 1)``."""
        B, b = self._input_weights(A.dtype)
        warn_of_drift(u, dt, A, self.log_tau, self.log_omega)

        def run(u: Tensor, start: Tensor, dt: Any) -> Tensor:
            return states_of(Scan(u.to(A.dtype), B, b, A, start, self._coefficients(A, dt)), self._activation)

        most = _PIECE_VALUES if u.is_cpu else _DEVICE_PIECE_VALUES
        if not has_values(u) or transformed() or u.shape[0] * start.numel() <= most:
            return run(u, start, dt)
        tensors = (u, start, dt, *self.parameters(), A, B)
        if torch.is_grad_enabled() and any(getattr(tensor, "requires_grad", False) for tensor in tensors):
            return run(u, start, dt)
        states, length = start.new_empty(len(u), *start.shape), max(most // start.numel(), 8)
        for first in range(0, len(u), length):
            piece = slice(first, first + length)
            states[piece] = run(u[piece], start, dt[piece] if sequences.is_uneven(dt) else dt)
            start = states[piece][-1]
        return states

    def _input_weights(self, dtype: torch.dtype) -> tuple[Tensor, Tensor | None]:
        return self.B.to(dtype), None if self.b is None else self.b.to(dtype)

    def _coefficients(self, A: Tensor, dt: Tensor | float) -> Tensor:
        """The coefficients of a step, in the dtype of ``A``."""
        tau = bounded_exp(self.log_tau.to(A.dtype))
        if self.log_omega is None:
            return plain_coefficients(dt, tau, A.diagonal())
        return oscillating_coefficients(dt, tau, bounded_exp(self.log_omega.to(A.dtype)))

    def _warn_unless_finite(self, state: Tensor) -> None:
        """NaN never leaves a state again, so the last state tells of the whole run."""
        if failed := int((~state.isfinite().all(-1)).sum()):
            broken = [
                name for name, weight in self.named_parameters() if not unwrapped(weight).isfinite().all()
            ]
            cause = f"The weights {', '.join(broken)} hold" if broken else "Their input or their start holds"
            message = f"The state of ContractingRNN is not finite in {failed:,} of its sequences."
            warnings.warn(f"{message} {cause} NaN or inf.", ConvergenceWarning, stacklevel=2)

    def _checked_gamma(self, gamma: float) -> float:
        if self._oscillate:
            return check_number(
                "gamma", gamma, "in [0, 1) for oscillating units", lambda gamma: 0 <= gamma < 1
            )
        return super()._checked_gamma(gamma)

    def _settings(self) -> dict[str, Any]:
        return {**super()._settings(), **self._weights.settings(self), "oscillate": self._oscillate}

    def extra_repr(self) -> str:
        shown = {**self._settings(), "batch_first": self.batch_first}
        options = "".join(f", {name}={value}" for name, value in shown.items() if value or name == "gamma")
        return f"{self.input_size}, {self.hidden_size}{options}" + ", bias=False" * (self.b is None)


def _checked_range(time_constants: Any) -> tuple[float, float]:
    allowed = "two positive numbers, the shorter first, such as (1, 100)"
    if not isinstance(time_constants, tuple | list) or len(time_constants) != 2:
        raise TypeError(f"time_constants must be {allowed}; got {time_constants!r}")
    low = check_number("time_constants", time_constants[0], allowed, lambda low: low > 0)
    return low, check_number("time_constants", time_constants[1], allowed, lambda high: high >= low)


def bounded_exp(logarithm: Tensor) -> Tensor:
    """``τ`` or ``ω``, from the parameter that holds its logarithm."""
    return logarithm.clamp(-_LARGEST_LOG, _LARGEST_LOG).exp()


@torch.no_grad()
def _set_logarithm(name: str, parameter: Tensor, value: Any) -> None:
    values = torch.as_tensor(value, dtype=widest_dtype(parameter), device=parameter.device)
    if values.shape not in ((), parameter.shape) or not ((values > 0) & values.isfinite()).all():
        raise ValueError(f"{name} must be one positive number, or {len(parameter)} of them; got {value}")
    parameter.copy_(values.log())
