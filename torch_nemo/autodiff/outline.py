"""Tell whether two evaluations built the same graph, apart from the values of the tensors that it saves.

No value is read from a device. Whatever cannot be seen into counts as different.
"""

from collections.abc import Callable
from functools import cache
from typing import Any

from torch import Tensor

from torch_nemo.modes import host_bytes

_UNKNOWN = object()


def outline(output: Tensor, x: Tensor, unpack: Callable[[Any], Tensor]) -> list[Any] | None:
    """The operations from ``x`` to ``output``, with their settings. None if some may have hidden ones.

    The saved tensors that have the hook ``unpack`` are left out.
    """
    root: Any = x.grad_fn
    nodes: list[Any] = [output.grad_fn]
    places = {root: -1, nodes[0]: 0}
    found: list[Any] = []
    for node in nodes:  # the list grows as it is read
        if node is None or hasattr(node, "variable") or node._sequence_nr() < root._sequence_nr():
            found.append(node)  # It is not this evaluation's, so another must lead to the very same one.
            continue
        if not type(node).__name__[-1].isdigit():  # Only PyTorch's own formulas are numbered.
            return None
        for following, _ in node.next_functions:
            if following not in places:
                places[following] = len(nodes)
                nodes.append(following)
        edges = [(places[following], number) for following, number in node.next_functions]
        kind: type = type(node)
        try:
            settings = [_setting(node, name, unpack) for name in _saved_names(kind)]
        except RuntimeError:  # The cell has run a backward pass of its own, which freed what was saved.
            return None
        if any(setting is _UNKNOWN for setting in settings):
            return None
        found.append((kind, edges, settings))
    return found


@cache
def _saved_names(kind: type) -> list[str]:
    return [name for name in dir(kind) if name.startswith("_saved_")]


def _setting(node: Any, name: str, unpack: Callable[[Any], Tensor]) -> Any:
    """What ``node`` has saved under ``name``, in a form that can be compared."""
    raw = getattr(node, f"_raw{name}", None)
    if raw is None:
        return getattr(node, name)
    # An old torch does not tell a tensor's hook. Another hook, such as a checkpoint's, must not be run.
    hooks = {getattr(each, "unpack_hook", _UNKNOWN) for each in (raw if isinstance(raw, tuple) else (raw,))}
    if not hooks <= {unpack, None}:
        return _UNKNOWN
    if None not in hooks:
        return None
    # What has no hook is absent, or a Python number, which is saved as a tensor on the host.
    saved = getattr(node, name)
    if isinstance(saved, Tensor):
        return host_bytes(saved) if saved.is_cpu and saved.dim() == 0 else _UNKNOWN
    return saved and [each is None for each in saved]
