"""Make a cell one function for the length of a call, though it draws random numbers and updates buffers.

Each evaluation starts from the generators and buffers that the call found. So dropout keeps its mask, and
batch norm and spectral norm take one update.
"""

import copy
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torch_nemo.cells.draws import Draws
from torch_nemo.modes import is_wrapped


class _Buffer(NamedTuple):
    """A module's buffer, and a copy of its value."""

    module: nn.Module
    name: str
    tensor: Tensor
    value: Tensor

    def now(self) -> "_Buffer":
        tensor = self.module.get_buffer(self.name)
        return self._replace(tensor=tensor, value=tensor.detach().clone())

    def is_in_place(self) -> bool:
        """Whether the module still holds this very tensor, in the shape of the value."""
        return self.module.get_buffer(self.name) is self.tensor and self.tensor.shape == self.value.shape


def _restore(buffers: Sequence[_Buffer]) -> None:
    """Give each buffer its value back. To look first whether it has changed would wait for the device."""
    for buffer in buffers:
        if buffer.module.get_buffer(buffer.name) is not buffer.tensor:
            setattr(buffer.module, buffer.name, buffer.tensor)
        if buffer.tensor.shape != buffer.value.shape:
            buffer.tensor.data = buffer.value.clone()
    written = [
        each for each in buffers if _is_ordinary(each.tensor) or not torch.equal(each.tensor, each.value)
    ]
    if written:  # through `.data`, as batch norm itself writes, behind the back of earlier graphs
        torch._foreach_copy_([each.tensor.data for each in written], [each.value for each in written])


def _is_ordinary(tensor: Tensor) -> bool:
    """Whether it is surely safe to write to. An expanded tensor is not, nor one on NumPy's memory."""
    if type(tensor) is not Tensor or is_wrapped(tensor) or tensor.is_inference():
        return False
    return (tensor.is_contiguous() or 0 not in tensor.stride()) and tensor.untyped_storage().resizable()


def _kept_update(before: _Buffer, first: _Buffer) -> _Buffer | None:
    """What to restore so that the ``first`` evaluation's update stands if the last one made none.

    It is None where the buffer is known to be right as it is.
    """
    if not before.is_in_place():
        return None
    if not first.is_in_place():
        return first if torch.equal(before.tensor, before.value) else None
    current = before.tensor.detach()
    return before._replace(value=first.value.where((current == before.value).all(), current))


def _training_buffers(modules: Sequence[nn.Module]) -> list[_Buffer]:
    return [
        _Buffer(module, name, tensor, tensor.detach().clone())
        for module in modules
        if module.training
        for name, tensor in module.named_buffers(recurse=False)
        if tensor.layout == torch.strided and not nn.parameter.is_lazy(tensor)
    ]


class RepeatableCell:
    """``function``, with each evaluation starting from the same generators and buffers of ``modules``."""

    def __init__(
        self, function: Callable[[Tensor], Tensor], modules: Sequence[nn.Module], device: torch.device
    ) -> None:
        self._function, self._draws, self._buffers = function, Draws(device), _training_buffers(modules)
        self._lazy = [m for m in modules if any(map(nn.parameter.is_lazy, m.buffers(recurse=False)))]
        #: The buffers before and after the first evaluation; None until it has run.
        self._first_updates: list[tuple[_Buffer, _Buffer]] | None = None

    def __call__(self, z: Tensor) -> Tensor:
        if self._first_updates is None:
            return self._first_evaluation(z)
        self._draws.rewind()
        return self._from_first_buffers(z)

    def _from_first_buffers(self, z: Tensor) -> Tensor:
        _restore(self._buffers)
        return self._function(z)

    def _first_evaluation(self, z: Tensor) -> Tensor:
        """It shows whether the cell draws numbers, and gives lazy modules their buffers."""
        hooks = [module.register_forward_pre_hook(self._adopt_lazy_buffers) for module in self._lazy]
        try:
            value = self._function(z)
        finally:
            for hook in hooks:
                hook.remove()
        self._first_updates = [(buffer, buffer.now()) for buffer in self._buffers]
        self._draws.learn(lambda: self._from_first_buffers(z))
        return value

    def _adopt_lazy_buffers(self, module: nn.Module, inputs: object) -> None:
        """It runs after the module's own hook has made them, and before they are first updated."""
        if module in self._lazy:
            self._lazy.remove(module)
            others = [buffer for buffer in self._buffers if buffer.module is not module]
            self._buffers = others + _training_buffers([module])

    def with_function(self, function: Callable[[Tensor], Any]) -> "RepeatableCell":
        """The same pins on a function that evaluates the same cell."""
        twin = copy.copy(self)
        twin._function = function
        return twin

    def finish(self) -> None:
        """Leave all as one evaluation would.

        Buffers keep the last one's update, which is at the equilibrium.
        """
        self._draws.finish()
        # A cache may have spared all but the first evaluation from updating a buffer.
        updates = [_kept_update(before, first) for before, first in self._first_updates or ()]
        _restore([update for update in updates if update is not None])

    @contextmanager
    def revisited(self) -> Iterator[None]:
        """For evaluations that must leave no trace."""
        buffers = [buffer.now() for buffer in self._buffers]
        try:
            with self._draws.undone():
                yield
        finally:
            _restore(buffers)
