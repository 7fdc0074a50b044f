"""A recurrent layer with fixed weights, as a loop of plain operations."""

import copy
import importlib
from typing import Any

import torch
from torch import Tensor

from torch_nemo.deploy.buffers import WideBuffers
from torch_nemo.deploy.stream import STREAM, Stream
from torch_nemo.nn import ContractingRNN, sequences
from torch_nemo.nn.sequences import Sequences, TimeSteps
from torch_nemo.operators.steps import input_term, oscillating_coefficients, plain_coefficients, step
from torch_nemo.precision import autocasting, full_precision, working_dtype


class FrozenRNN(WideBuffers):
    """It is called as the layer was. The running stream decides its start and its time steps."""

    A: Tensor
    B: Tensor
    b: Tensor | None
    tau: Tensor
    omega: Tensor | None
    num_layers = 1
    bidirectional = False

    def __init__(self, rnn: ContractingRNN) -> None:
        super().__init__()
        self.input_size = rnn.input_size
        self.hidden_size = rnn.hidden_size
        self.state_size = rnn.state_size
        self.batch_first = rnn.batch_first
        self._phi = rnn.activation
        self._keep("A", rnn.A)
        self._keep("B", rnn.B)
        self._keep("b", rnn.b)
        # The layer widens the logarithms of τ and ω first. In 16 bits, their exponentials round or overflow.
        wide = copy.deepcopy(rnn).to(working_dtype(rnn.B))
        self._keep("tau", wide.tau)
        self._keep("omega", wide.omega)

    def forward(
        self, u: Sequences, state: Tensor | None = None, dt: TimeSteps = None, *, hx: Tensor | None = None
    ) -> tuple[Any, Tensor]:
        stream = STREAM.get(Stream())
        values = sequences.values_of(u, self.input_size)
        shape = sequences.state_shape(u, self.state_size, self.batch_first)
        start = stream.start(state if hx is None else hx, shape)
        if start is None:
            start = values.new_zeros(shape)
        sequences.check_state(start, shape)
        start = start.to(self.A.dtype)
        dt = stream.steps(dt)
        with full_precision(start, convolutions=False):
            if stream.is_file and torch.compiler.is_compiling():
                output, end = sequences.run_in_layout(self._start_and_states, u, start, dt, self.batch_first)
                output = _without_first_step(output, self.batch_first)
            else:
                output, end = sequences.run_in_layout(self._run, u, start, dt, self.batch_first)
        dtype = working_dtype(values) if autocasting(values) else values.dtype
        stream.ends.append(end.to(dtype))
        return output.to(dtype), stream.ends[-1]

    def flatten_parameters(self) -> None:
        """Does nothing, as in the layer."""

    def _start_and_states(self, u: Tensor, start: Tensor, dt: Any) -> Tensor:
        """The start and then the states, so that the last entry is the last state even at length 0.

        onnxruntime refuses a scan of no steps, so the scan takes a spare one, whose result is dropped.
        """
        if sequences.is_uneven(dt):
            dt = _with_spare_step(dt)
        states = self._run(_with_spare_step(u.to(start.dtype)), start, dt)
        return torch.cat([start[None], states])[:-1]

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


def _with_spare_step(values: Tensor) -> Tensor:
    return torch.cat([values, values.new_zeros(1, *values.shape[1:])])


def _without_first_step(output: Any, batch_first: bool) -> Tensor:
    return output[:, 1:] if batch_first and output.dim() == 3 else output[1:]
