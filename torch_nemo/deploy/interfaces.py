"""What an ONNX file takes and gives: one interface for batches, and one for sequences."""

import copy
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from torch_nemo.deploy import calling
from torch_nemo.deploy.frozen import Frozen, FrozenRecurrent
from torch_nemo.deploy.stream import Stream, is_blank, never_blank

#: Makes a tensor of the sizes that it is given, as ``torch.ones`` does.
Draw = Callable[..., Tensor]


class Interface(nn.Module):
    """The module that is traced. Its ``forward`` is what the file computes."""

    input_names: list[str]
    output_names: list[str]
    #: The sizes of the dimensions that can vary, for each run that checks the file.
    trial_sizes: list[tuple[int, ...]]

    def inputs(self, sizes: tuple[int, ...], draw: Draw) -> tuple[Tensor, ...]:
        """Inputs of the file that start the model afresh."""
        raise NotImplementedError

    def tracing_inputs(self) -> tuple[Tensor, ...]:
        """Inputs whose sizes differ from each other and from one, since the exporter would fix those."""
        raise NotImplementedError

    def dynamic_shapes(self) -> tuple[dict[int, Any], ...]:
        raise NotImplementedError

    def output_of(self, model: nn.Module, inputs: tuple[Tensor, ...]) -> Tensor:
        """What ``model``, which may be frozen or not, gives for these inputs of the file."""
        raise NotImplementedError


class BatchInterface(Interface):
    def __init__(self, frozen: Frozen, example: Tensor) -> None:
        super().__init__()
        if example.dim() < 2:
            raise ValueError(f"example needs a batch dimension; got the shape {tuple(example.shape)}")
        self.frozen = frozen
        self.input_names = ["input"]
        self.output_names = ["output", "converged"]
        self.trial_sizes = [(3,), (1,)]
        self._sample_shape = example.shape[1:]
        self._place = example.device, example.dtype

    def forward(self, inputs: Tensor) -> tuple[Tensor, Tensor]:
        return self.frozen.with_status(inputs)

    def inputs(self, sizes: tuple[int, ...], draw: Draw) -> tuple[Tensor, ...]:
        return (draw(*sizes, *self._sample_shape).to(*self._place),)

    def tracing_inputs(self) -> tuple[Tensor, ...]:
        return self.inputs((2,), torch.ones)

    def dynamic_shapes(self) -> tuple[dict[int, Any], ...]:
        return ({0: torch.export.Dim("batch")},)

    def output_of(self, model: nn.Module, inputs: tuple[Tensor, ...]) -> Tensor:
        return model(*inputs)


class SequenceInterface(Interface):
    """A state of zeros stands for None, which a file cannot be given: the model starts as it does itself."""

    _TRACING_SIZES = (3, 5)

    def __init__(self, frozen: FrozenRecurrent, example: Tensor, takes_dt: bool) -> None:
        super().__init__()
        if example.dim() != 3:
            raise ValueError(
                f"example needs a time, a batch and a feature dimension; got the shape {tuple(example.shape)}"
            )
        self.input_names = ["input", "state", "dt"] if takes_dt else ["input", "state"]
        self.output_names = ["output", "next_state"]
        # The example's own sizes are tried too, but not at such a length that rounding could add up.
        self.trial_sizes = [(7, 4), (1, 1), tuple(min(max(size, 1), 128) for size in example.shape[:2])]
        self._features = example.shape[2]
        self._place = example.device, example.dtype

        u = example.new_ones(*self._TRACING_SIZES, self._features)
        dt = example.new_ones(self._TRACING_SIZES) if takes_dt else None
        tried = copy.deepcopy(frozen)
        stream = Stream()
        output, end = tried._run(u, stream, dt)
        if not isinstance(output, Tensor):
            raise TypeError(f"an exported model must return a tensor first; got {type(output).__name__}")
        self.frozen = copy.deepcopy(frozen)
        self.frozen._step_argument = tried._step_argument
        self._state_size = end.shape[-1]
        # A model may transpose its input for its layers, so the state tells which dimension is the batch.
        self._time = int(end.shape[1] == len(u))
        self._looks_ahead = bool(stream.own_starts) and self.frozen._start_looks_ahead(u, dt)

    def forward(self, inputs: Tensor, state: Tensor, dt: Tensor | None = None) -> tuple[Tensor, Tensor]:
        stream = Stream(state, is_file=True)
        output, end = self.frozen._run(inputs, stream, dt)
        if stream.own_starts:  # The next call must not take a state that has died away for a fresh start.
            end = never_blank(end)
        if self._looks_ahead:  # A file cannot raise the error that the frozen model does, so it gives NaN.
            is_fresh = is_blank(state).all()
            output = output.where(is_fresh, torch.nan)
            end = end.where(is_fresh, torch.nan)
        return output, end

    def inputs(self, sizes: tuple[int, ...], draw: Draw) -> tuple[Tensor, ...]:
        state = torch.zeros(1, sizes[1 - self._time], self._state_size)
        tensors = [draw(*sizes, self._features), state]
        if "dt" in self.input_names:
            tensors.append(draw(*sizes).abs() + 0.1)
        return tuple(tensor.to(*self._place) for tensor in tensors)

    def tracing_inputs(self) -> tuple[Tensor, ...]:
        return self.inputs(self._TRACING_SIZES, torch.ones)

    def dynamic_shapes(self) -> tuple[dict[int, Any], ...]:
        batch = torch.export.Dim("batch")
        sizes = {self._time: torch.export.Dim("length"), 1 - self._time: batch}
        return (sizes, {1: batch}, sizes)[: len(self.input_names)]

    def output_of(self, model: nn.Module, inputs: tuple[Tensor, ...]) -> Tensor:
        u = inputs[0]
        dt = inputs[2] if len(inputs) > 2 else None
        given = self.frozen._arguments(u, dt)
        if dt is not None and not given:
            # The model takes no time steps, so only its frozen form can be given any.
            model = copy.deepcopy(self.frozen)
        if isinstance(model, FrozenRecurrent):
            return model(u, dt=dt)[0]
        return calling.call(model, u, Stream(), given)
