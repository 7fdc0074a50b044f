"""Evaluate a problem's residual with a graph that an adjoint solve can run through many times."""

import weakref
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils.hooks import RemovableHandle

from torch_nemo.autodiff.outline import outline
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

    def is_like(self, tensor: Tensor) -> bool:
        """Whether it can stand for ``tensor``, if that has the same values."""
        if self._version is None or self.content._version != self._version:
            return False
        return _form(tensor) is not None and _form(tensor) == _form(self.content)

    def take_from(self, other: "_Item") -> None:
        self.content = other.content
        self._version = other._version


def _form(tensor: Tensor) -> tuple[Any, ...] | None:
    """All but the values of an ordinary tensor; None for any other."""
    if type(tensor) is not Tensor or tensor.is_nested or tensor.layout != torch.strided:
        return None
    return tensor.dtype, tensor.device, tensor.shape, tensor.stride()


class SavedTensors:
    """The tensors that one graph saves.

    A second graph at the same point shares those of its ``twin``, and so takes no more memory. Under
    activation checkpointing, :meth:`fetch` has them recomputed once, and not for each step of a solve.
    """

    def __init__(self, twin: "SavedTensors | None") -> None:
        self._items: list[weakref.ref[_Item]] = []
        self._twins = [] if twin is None else twin._items
        self._outer = saved_tensor_hooks()
        #: Whether the graph is no more than its operations and these tensors. A user's hook may hold more.
        self.are_all = False

    def pack(self, tensor: Tensor) -> _Item:
        place = len(self._items)
        item = self._twins[place]() if place < len(self._twins) else None
        if self._outer is not None:
            item = _Item(self._outer[0](tensor), self._outer[1])
        elif item is None or not item.is_like(tensor.detach()):
            item = _Item(tensor.detach())
        self._items.append(weakref.ref(item))
        return item

    def fetch(self) -> None:
        for reference in self._items if self._outer is not None else ():
            if (item := reference()) is not None:
                item.tensor()

    def living(self) -> dict[int, _Item]:
        """The items that a graph still holds, by the order in which they were saved."""
        return {place: item for place, reference in enumerate(self._items) if (item := reference())}

    def release(self) -> None:
        for item in self.living().values():
            item.content = None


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

    def outline(self) -> list[Any] | None:
        """All of the graph but the saved tensors' values; None if that cannot be told."""
        tensors = {place: item.content for place, item in self.saved.living().items()}
        if not self.saved.are_all or not all(map(_form, tensors.values())):
            return None
        operations = outline(self.residual, self.x, _Item.tensor)
        return operations and [operations, {place: _form(tensor) for place, tensor in tensors.items()}]


class HollowGraph(NamedTuple):
    """A graph without its saved tensors. Given those of a like evaluation, it is that one's twin."""

    graph: Tracked
    outline: list[Any]

    @classmethod
    def of(cls, graph: Tracked) -> "HollowGraph | None":
        """Empty ``graph``, if it has a gradient and could be filled again."""
        found = graph.outline() if graph.depends_on_anything() else None
        if found is None:
            return None
        graph.saved.release()
        for tensor in (graph.x, graph.residual):  # Only their places in the graph matter now.
            tensor.data = tensor.new_zeros(()).expand_as(tensor)
        return cls(graph, found)

    def fill_from(self, other: Tracked) -> bool:
        """Share the saved tensors of ``other``, and say whether they fit."""
        if other.outline() != self.outline:
            return False
        theirs = other.saved.living()
        for place, item in self.graph.saved.living().items():
            item.take_from(theirs[place])
        return True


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
    hooks_before = RemovableHandle.next_id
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
    saved.are_all = with_hooks and saved_tensor_hooks() is None and RemovableHandle.next_id == hooks_before
    return Tracked(x, values, residual, saved, anchor)
