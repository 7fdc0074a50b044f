"""Make a cell one function for the length of a call, though it draws random numbers and updates buffers.

Each evaluation starts from the generators and buffers that the call found. So dropout keeps its mask, and
batch norm and spectral norm take one update.
"""

import copy
import random
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn


class Generators(NamedTuple):
    """The states of the global generators: Python's, the CPU's, and that of the state's device."""

    python: Any
    cpu: Tensor
    device: torch.device
    on_device: Tensor | None

    @classmethod
    def now(cls, device: torch.device) -> "Generators":
        on_device = None if device.type == "cpu" else torch.get_device_module(device).get_rng_state(device)
        return cls(random.getstate(), torch.get_rng_state(), device, on_device)

    def restore(self) -> None:
        random.setstate(self.python)
        torch.set_rng_state(self.cpu)
        if self.on_device is not None:
            torch.get_device_module(self.device).set_rng_state(self.on_device, self.device)

    def same_as(self, other: "Generators") -> bool:
        pairs = [(self.cpu, other.cpu), (self.on_device, other.on_device)]
        return self.python == other.python and all(
            a is None or b is None or torch.equal(a, b) for a, b in pairs
        )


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


class Pinned:
    """``function``, with each evaluation starting from the same generators and buffers of ``modules``."""

    def __init__(
        self, function: Callable[[Tensor], Tensor], modules: Sequence[nn.Module], device: torch.device
    ) -> None:
        self._function, self._device = function, device
        self._generators, self._buffers = Generators.now(device), _training_buffers(modules)
        self._lazy = [m for m in modules if any(map(nn.parameter.is_lazy, m.buffers(recurse=False)))]
        #: As the first evaluation left them; None before it.
        self._generators_after: Generators | None = None
        #: Those that the first evaluation changed, before and after it.
        self._first_updates: list[tuple[_Buffer, _Buffer]] = []
        self._random = False

    def __call__(self, z: Tensor) -> Tensor:
        if self._generators_after is None:
            return self._first_evaluation(z)
        if self._random:
            self._generators.restore()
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
        self._generators_after = Generators.now(self._device)
        self._random = not self._generators_after.same_as(self._generators)
        self._first_updates = [(buffer, buffer.now()) for buffer in self._buffers if buffer.changed()]
        return value

    def _adopt_lazy_buffers(self, module: nn.Module, inputs: object) -> None:
        """It runs after the module's own hook has made them, and before they are first updated."""
        if module in self._lazy:
            self._lazy.remove(module)
            others = [buffer for buffer in self._buffers if buffer.module is not module]
            self._buffers = others + _training_buffers([module])

    def with_function(self, function: Callable[[Tensor], Tensor]) -> "Pinned":
        """The same pins on an equivalent function."""
        twin = copy.copy(self)
        twin._function = function
        return twin

    def finish(self) -> None:
        """Leave all as one evaluation would.

        Buffers keep the last one's update, which is at the equilibrium.
        """
        if self._random and self._generators_after is not None:
            self._generators_after.restore()
        for before, after in self._first_updates:
            if not before.changed():  # a cache has spared all but the first evaluation from updating it
                after.restore()

    @contextmanager
    def revisited(self) -> Iterator[None]:
        """For evaluations that must leave no trace."""
        generators, buffers = Generators.now(self._device), [buffer.now() for buffer in self._buffers]
        try:
            yield
        finally:
            if self._random:
                generators.restore()
            for buffer in buffers:
                buffer.restore()
