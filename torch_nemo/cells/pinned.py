"""Make a cell one function for the length of a call, though it draws random numbers and updates buffers.

Each evaluation starts from the generators and buffers that the call found. So dropout keeps its mask, and
batch norm and spectral norm take one update.
"""

import copy
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torch_nemo.cells.draws import Draws


class _Buffer(NamedTuple):
    """A module's buffer, and a copy of its value."""

    module: nn.Module
    name: str
    tensor: Tensor
    value: Tensor

    def now(self) -> "_Buffer":
        tensor = self.module.get_buffer(self.name)
        return self._replace(tensor=tensor, value=tensor.detach().clone())

    def changed(self) -> bool:
        tensor = self.module.get_buffer(self.name)
        return tensor is not self.tensor or not torch.equal(tensor, self.value)

    def restore(self) -> None:
        if self.module.get_buffer(self.name) is not self.tensor:
            setattr(self.module, self.name, self.tensor)
        if self.tensor.shape != self.value.shape:
            self.tensor.data = self.value.clone()
        elif not torch.equal(self.tensor, self.value):
            self.tensor.data.copy_(self.value)  # as batch norm itself does, behind the back of earlier graphs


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
        #: The buffers that the first evaluation changed, before and after it; None until it has run.
        self._first_updates: list[tuple[_Buffer, _Buffer]] | None = None

    def __call__(self, z: Tensor) -> Tensor:
        if self._first_updates is None:
            return self._first_evaluation(z)
        self._draws.rewind()
        return self._from_first_buffers(z)

    def _from_first_buffers(self, z: Tensor) -> Tensor:
        for buffer in self._buffers:
            buffer.restore()
        return self._function(z)

    def _first_evaluation(self, z: Tensor) -> Tensor:
        """It shows whether the cell draws numbers, and gives lazy modules their buffers."""
        hooks = [module.register_forward_pre_hook(self._adopt_lazy_buffers) for module in self._lazy]
        try:
            value = self._function(z)
        finally:
            for hook in hooks:
                hook.remove()
        self._first_updates = [(buffer, buffer.now()) for buffer in self._buffers if buffer.changed()]
        self._draws.learn(lambda: self._from_first_buffers(z))
        return value

    def _adopt_lazy_buffers(self, module: nn.Module, inputs: object) -> None:
        """It runs after the module's own hook has made them, and before they are first updated."""
        if module in self._lazy:
            self._lazy.remove(module)
            others = [buffer for buffer in self._buffers if buffer.module is not module]
            self._buffers = others + _training_buffers([module])

    def with_function(self, function: Callable[[Tensor], Tensor]) -> "RepeatableCell":
        """The same pins on an equivalent function."""
        twin = copy.copy(self)
        twin._function = function
        return twin

    def finish(self) -> None:
        """Leave all as one evaluation would.

        Buffers keep the last one's update, which is at the equilibrium.
        """
        self._draws.finish()
        for before, after in self._first_updates or ():
            if not before.changed():  # a cache has spared all but the first evaluation from updating it
                after.restore()

    @contextmanager
    def revisited(self) -> Iterator[None]:
        """For evaluations that must leave no trace."""
        buffers = [buffer.now() for buffer in self._buffers]
        try:
            with self._draws.undone():
                yield
        finally:
            for buffer in buffers:
                buffer.restore()
