"""Evaluate a problem's residual with a graph that an adjoint solve can run through many times."""

import weakref
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_nemo.modes import is_torch_error, saved_tensor_hooks
from torch_nemo.operators import Problem


class _Item:
    """One saved tensor. If the user's hooks have packed it, it is unpacked once and then kept."""

    def __init__(self, content: Any, unpack: Callable[[Any], Tensor] | None = None) -> None:
        self.content, self._unpack = content, unpack
        self._version = None if unpack else content._version

    def tensor(self) -> Tensor:
        if self._unpack is not None:
            self.content, self._unpack = self._unpack(self.content), None
        elif (
            self._version is not None and self.content._version != self._version
        ):  # hooks lose autograd's check
            raise RuntimeError(
                f"one of the variables needed for gradient computation, of shape "
                f"{tuple(self.content.shape)}, "
                "has been modified by an inplace operation"
            )
        return self.content

    def holds(self, tensor: Tensor) -> bool:
        """Whether it can stand for ``tensor``, which is other memory."""
        mine = self.content
        if self._version is None or not (type(mine) is type(tensor) is Tensor) or tensor.is_nested:
            return False
        if not (mine.layout == tensor.layout == torch.strided and mine._version == self._version):
            return False
        alike = (mine.dtype, mine.device, mine.stride()) == (tensor.dtype, tensor.device, tensor.stride())
        return alike and mine.data_ptr() != tensor.data_ptr() and torch.equal(mine, tensor)


class SavedTensors:
    """The tensors that one graph saves.

    A second graph at the same point shares those of its ``twin``, and so takes no more memory. Under
    activation checkpointing, :meth:`fetch` has them recomputed once, and not for each step of a solve.
    """

    def __init__(self, twin: "SavedTensors | None") -> None:
        self._items: list[weakref.ref[_Item]] = []
        self._twins = [] if twin is None else twin._items
        self._outer = saved_tensor_hooks()

    def pack(self, tensor: Tensor) -> _Item:
        place = len(self._items)
        item = self._twins[place]() if place < len(self._twins) else None
        if self._outer is not None:
            item = _Item(self._outer[0](tensor), self._outer[1])
        elif item is None or not item.holds(tensor.detach()):
            item = _Item(tensor.detach())
        self._items.append(weakref.ref(item))
        return item

    def fetch(self) -> None:
        for reference in self._items if self._outer is not None else ():
            if (item := reference()) is not None:
                item.tensor()


class Tracked(NamedTuple):
    """A problem evaluated at ``x``, with a graph."""

    x: Tensor
    #: ``F(x)``, and ``G(x)`` if that is single-valued.
    values: list[Tensor]
    residual: Tensor
    saved: SavedTensors
    #: The leaf that makes ``x`` differentiable. It is one number, so its gradient takes no memory.
    anchor: Tensor

    def depends_on_anything(self) -> bool:
        """Whether the residual has a gradient in anything but ``x``."""
        waiting, seen = [self.residual.grad_fn], set()
        while waiting:
            node: Any = waiting.pop()
            if node is not None and node not in seen:
                if getattr(node, "variable", self.anchor) is not self.anchor:
                    return True
                seen.add(node)
                waiting += [following for following, _ in node.next_functions]
        return False


def track(problem: Problem, x: Tensor, twin: SavedTensors | None = None) -> Tracked:
    try:
        return _track(problem, x, SavedTensors(twin), with_hooks=True)
    except RuntimeError as error:
        if not is_torch_error(error, "torch.func under hooks"):
            raise
    return _track(problem, x, SavedTensors(None), with_hooks=False)


def _track(problem: Problem, x: Tensor, saved: SavedTensors, with_hooks: bool) -> Tracked:
    hooks = (
        torch.autograd.graph.saved_tensors_hooks(saved.pack, _Item.tensor) if with_hooks else nullcontext()
    )
    with torch.enable_grad(), hooks:
        anchor = x.new_zeros((), requires_grad=not x.requires_grad)
        x = x if x.requires_grad else x + anchor
        values = [problem.F(x)]
        if problem.activation is not None:
            residual = x - problem.activation(x - values[0])
        elif problem.G is not None:
            values.append(problem.G(x))
            residual = values[0] + values[1]
        else:
            residual = values[0]
    return Tracked(x, values, residual, saved, anchor)
