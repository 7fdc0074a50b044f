"""A recurrent layer with fixed weights, as a loop of plain operations."""

import importlib
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor, nn

from torch_nemo.nn import ContractingRNN, sequences
from torch_nemo.nn.sequences import Sequences, TimeSteps
from torch_nemo.operators.steps import input_term, oscillating_coefficients, plain_coefficients, step
from torch_nemo.precision import working_dtype


@dataclass
class Stream:
    """The state and the time steps of one call of a whole model, which a user's ``forward`` need not pass on.

    Each recurrent layer that is called takes the next part of ``state``, and adds its last one to ``ends``.
    """

    state: Tensor | None
    dt: TimeSteps
    ends: list[Tensor] = field(default_factory=list)

    @property
    def used(self) -> int:
        """The width of the state so far."""
        return sum(end.shape[-1] for end in self.ends)


STREAM: ContextVar[Stream] = ContextVar("torch_nemo_stream")


class FrozenRNN(nn.Module):
    """It is called as the layer was. The stream's state and time steps take the place of its arguments."""

    A: Tensor
    B: Tensor
    b: Tensor | None
    tau: Tensor
    omega: Tensor | None
    num_layers, bidirectional = 1, False

    def __init__(self, rnn: ContractingRNN) -> None:
        super().__init__()
        self.input_size, self.hidden_size, self.state_size = rnn.input_size, rnn.hidden_size, rnn.state_size
        self.batch_first, self._phi = rnn.batch_first, rnn.activation
        for name in ("A", "B", "b", "tau", "omega"):
            value = getattr(rnn, name)
            self.register_buffer(
                name, value if value is None else value.detach().to(working_dtype(value), copy=True)
            )

    def forward(
        self, u: Sequences, state: Tensor | None = None, dt: TimeSteps = None, *, hx: Tensor | None = None
    ) -> tuple[Any, Tensor]:
        stream, values = STREAM.get(Stream(None, None)), sequences.values_of(u, self.input_size)
        shape, state = (
            sequences.state_shape(u, self.state_size, self.batch_first),
            state if hx is None else hx,
        )
        if stream.state is not None:
            state = stream.state[..., stream.used : stream.used + self.state_size]
        state = values.new_zeros(shape) if state is None else state
        sequences.check_state(state, shape)
        dt = dt if stream.dt is None else stream.dt
        output, end = sequences.run_in_layout(self._run, u, state.to(self.A.dtype), dt, self.batch_first)
        stream.ends.append(end.to(values.dtype))
        return output.to(values.dtype), stream.ends[-1]

    def flatten_parameters(self) -> None:
        """Does nothing, as in the layer."""

    def _run(self, u: Tensor, state: Tensor, dt: Any) -> Tensor:
        inputs = input_term(u.to(self.A.dtype), self.B, self.b)
        if self.omega is None:
            coefficients = plain_coefficients(dt, self.tau, self.A.diagonal())
        else:
            coefficients = oscillating_coefficients(dt, self.tau, self.omega)
        along_time = (inputs, coefficients) if sequences.is_uneven(dt) else (inputs,)

        def advance(state: Tensor, now: tuple[Tensor, ...]) -> tuple[Tensor, Tensor]:
            state = step(self.A, self._phi, state, now[0], now[1] if len(now) > 1 else coefficients)
            return state, state.clone()

        if torch.compiler.is_compiling():
            scan = importlib.import_module("torch._higher_order_ops.scan").scan
            return scan(advance, state.clone(memory_format=torch.contiguous_format), along_time)[1]
        states = state.new_empty(len(u), *state.shape)
        for time in range(len(u)):
            state, states[time] = advance(state, tuple(part[time] for part in along_time))
        return states
