"""Recurrent layers and ordinary modules in a row, with one state for them all."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.utils.rnn import PackedSequence

from torch_nemo.nn import sequences
from torch_nemo.nn.sequences import Sequences, TimeSteps


class RNNStack(nn.Sequential):
    """An ``nn.Sequential`` that can hold :class:`ContractingRNN` layers, and is called as one of those is.

    Every other module gets the time steps of all sequences as one batch, ``(steps, features)``. The stack's
    state is the states of its recurrent layers, side by side.

    >>> import torch_nemo as nemo
    >>> stack = RNNStack(nemo.ContractingRNN(1, 8), nn.Linear(8, 4), nn.ReLU(), nemo.ContractingRNN(4, 2))
    >>> output, state = stack(torch.randn(100, 5, 1))
    >>> output.shape, state.shape
    (torch.Size([100, 5, 2]), torch.Size([1, 5, 10]))
    """

    @property
    def state_size(self) -> int:
        """The width of the state."""
        return sum(map(_state_size, self))

    @property
    def batch_first(self) -> bool:
        """Whether the batch comes before the time. All recurrent layers must agree on that."""
        layouts = [module.batch_first for module in self if _state_size(module)]
        if any(layouts) and not all(layouts):
            raise ValueError("the recurrent layers of a stack must all have the same batch_first")
        return any(layouts)

    def forward(self, u: Sequences, state: Tensor | None = None, dt: TimeSteps = None) -> tuple[Any, Tensor]:
        """The output for each input, and the last state. The arguments are those of a recurrent layer."""
        shape = sequences.state_shape(u, self.state_size, self.batch_first)
        if state is not None:
            sequences.check_state(state, shape)
        ends, first = [], 0
        for module in self:
            if size := _state_size(module):
                u, end = module(u, None if state is None else state[..., first : first + size], dt)
                ends.append(end)
                first += size
            else:
                u = _on_steps(module, u)
        return u, torch.cat(ends, -1) if ends else _values(u).new_zeros(shape)


class Residual(RNNStack):
    """A stack that adds its input to its output.

    >>> import torch_nemo as nemo
    >>> block = Residual(nemo.ContractingRNN(4, 8, oscillate=True), nn.Linear(16, 4), nn.GELU())
    >>> RNNStack(nn.Linear(1, 4), block)(torch.randn(100, 5, 1))[0].shape
    torch.Size([100, 5, 4])
    """

    def forward(self, u: Sequences, state: Tensor | None = None, dt: TimeSteps = None) -> tuple[Any, Tensor]:
        output, state = super().forward(u, state, dt)
        total = _values(u) + _values(output)
        return sequences.with_values(u, total) if isinstance(u, PackedSequence) else total, state


def _state_size(module: nn.Module) -> int:
    if isinstance(module, nn.RNNBase):
        raise TypeError(f"an RNNStack cannot carry the state of {type(module).__name__}; use ContractingRNN")
    return getattr(module, "state_size", 0)


def _values(u: Sequences) -> Tensor:
    return u.data if isinstance(u, PackedSequence) else u


def _on_steps(module: nn.Module, u: Sequences) -> Sequences:
    """Apply a module that has no state to each time step."""
    rows = module(_values(u).flatten(0, -2))
    rows = rows[0] if isinstance(module, RNNStack) else rows
    return (
        sequences.with_values(u, rows) if isinstance(u, PackedSequence) else rows.unflatten(0, u.shape[:-1])
    )
