"""Tensors inside nested tuples, lists and dicts."""

import copy
from collections.abc import Callable, Iterator
from dataclasses import fields, is_dataclass
from types import SimpleNamespace
from typing import Any

from torch import Tensor


def leaves(tree: Any) -> Iterator[Any]:
    """All that is not a tuple, list or dict, in order."""
    if isinstance(tree, tuple | list | dict):
        for part in tree.values() if isinstance(tree, dict) else tree:
            yield from leaves(part)
    else:
        yield tree


def map_tensors(function: Callable[[Tensor], Any], tree: Any, records: bool = False) -> Any:
    """``tree`` with ``function`` applied to its tensors.

    A container that has none to change is not copied. With ``records``, dataclasses and namespaces are
    containers too.
    """
    if isinstance(tree, Tensor):
        return function(tree)
    if records and (is_dataclass(tree) or isinstance(tree, SimpleNamespace)):
        changed = copy.copy(tree)
        for name in [field.name for field in fields(tree)] if is_dataclass(tree) else vars(tree):
            object.__setattr__(changed, name, map_tensors(function, getattr(tree, name), records))
        return changed
    if not isinstance(tree, tuple | list | dict):
        return tree
    old = list(tree.values() if isinstance(tree, dict) else tree)
    new = [map_tensors(function, part, records) for part in old]
    return tree if all(a is b for a, b in zip(old, new, strict=True)) else rebuilt(tree, new)


def rebuilt(like: Any, parts: list[Any]) -> Any:
    if isinstance(like, dict):
        changed = copy.copy(like)
        changed.update(zip(like, parts, strict=True))
        return changed
    return like._make(parts) if hasattr(like, "_make") else type(like)(parts)
