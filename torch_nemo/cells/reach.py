"""Find the modules that a cell can reach, whether it is a module, a method, a partial or a closure.

The search has no limit of depth or length. It stays small because it follows an object's attribute only if
that is callable, or if the code that it has met names it. So a data set beside the cell is never read.
"""

import sys
import weakref
from collections import deque
from collections.abc import Collection, Iterable, Iterator
from contextlib import suppress
from functools import lru_cache, partial
from types import BuiltinFunctionType, CodeType, FunctionType, MemberDescriptorType, MethodType, ModuleType
from typing import Any

import torch
from torch import Tensor, nn

#: Nothing lies behind these.
_LEAVES = (Tensor, int, float, complex, str, bytes, type(None), BuiltinFunctionType)
_CONTAINERS = (tuple, list, dict, set, frozenset, deque)
#: The code of these packages reaches a user's modules only through what it is given.
_LIBRARIES = frozenset({"torch", "torch_nemo", "numpy", *sys.stdlib_module_names})
#: Python and PyTorch look these up, though no code names them.
_IMPLICIT_NAMES = frozenset({"__call__", "__getattr__", "__getitem__", "__iter__", "forward"})
#: Code with one of these names can reach any attribute.
_REFLECTION = frozenset({"getattr", "vars", "__dict__"})
_MODULE_STATE = frozenset(vars(nn.Module()))


def reachable_modules(*roots: Any) -> list[nn.Module]:
    """The modules in or behind ``roots``, with all their submodules."""
    search = torch.compiler.disable(_search) if torch.compiler.is_dynamo_compiling() else _search
    return search(roots)


def _search(roots: Iterable[Any]) -> list[nn.Module]:
    seen: dict[int, Any] = {}
    owners: list[Any] = []
    names, waiting = set(_IMPLICIT_NAMES), list(roots)
    while waiting:
        known = len(names)
        for thing in waiting:  # the list grows as it is read
            if id(thing) in seen or isinstance(thing, _LEAVES):
                continue
            seen[id(thing)] = thing
            waiting += _contents(thing)
            if isinstance(thing, FunctionType) and not _in_library(thing.__module__):
                names |= _names(thing.__code__)
            elif type(thing) not in _CONTAINERS:
                owners.append(thing)
                waiting += _attributes(thing, names)
        # New names open further attributes of the objects that were met before them.
        waiting = (
            [value for owner in owners for value in _attributes(owner, names)] if len(names) > known else []
        )
    return [thing for thing in seen.values() if isinstance(thing, nn.Module)]


def _in_library(module_name: str | None) -> bool:
    return (module_name or "").partition(".")[0] in _LIBRARIES


def _contents(thing: Any) -> Iterable[Any]:
    """What ``thing`` holds other than by an attribute's name."""
    if isinstance(thing, nn.Module):
        return thing.children()
    if isinstance(thing, _CONTAINERS):
        items = list(thing.values() if isinstance(thing, dict) else thing)
        return () if all(issubclass(kind, _LEAVES) for kind in set(map(type, items))) else items
    if isinstance(thing, FunctionType):
        return _variables(thing)
    if isinstance(thing, MethodType):
        return thing.__self__, thing.__func__
    if isinstance(thing, partial):
        return thing.func, thing.args, thing.keywords
    if isinstance(thing, staticmethod | classmethod):
        return (thing.__func__,)
    if isinstance(thing, property):
        return (thing.fget,)
    return (thing(),) if isinstance(thing, weakref.ref) else ()


def _variables(function: FunctionType) -> Iterator[Any]:
    for variable in function.__closure__ or ():
        with suppress(ValueError):  # it has not been assigned yet
            yield variable.cell_contents
    yield from (function.__defaults__, function.__kwdefaults__)
    if not _in_library(function.__module__):
        yield from _named(function.__globals__, _names(function.__code__))


def _attributes(owner: Any, names: set[str]) -> Iterator[Any]:
    """The attributes of an object, a class or a Python module that a cell may use. None is computed."""
    if isinstance(owner, ModuleType):
        yield from () if _in_library(owner.__name__) else _named(vars(owner), names)
        return
    for kind in (owner if isinstance(owner, type) else type(owner)).__mro__:
        for value in () if _in_library(kind.__module__) else _named(vars(kind), names):
            with suppress(AttributeError, TypeError):  # a slot that is empty, or that of a class
                yield value.__get__(owner) if isinstance(value, MemberDescriptorType) else value
    if not isinstance(owner, type):
        reflects = not names.isdisjoint(_REFLECTION)
        for name, value in getattr(owner, "__dict__", {}).items():
            holds_more = callable(value) or (reflects and isinstance(value, _CONTAINERS))
            if name not in _MODULE_STATE and (name in names or holds_more):
                yield value


def _named(namespace: Any, names: Collection[str]) -> list[Any]:
    return [namespace[name] for name in sorted(namespace.keys() & names)]


@lru_cache(maxsize=4096)
def _names(code: CodeType) -> frozenset[str]:
    """The attributes and globals that ``code`` names, in strings too."""
    names = {*code.co_names, *(constant for constant in code.co_consts if isinstance(constant, str))}
    return frozenset(names.union(*(_names(inner) for inner in code.co_consts if isinstance(inner, CodeType))))
