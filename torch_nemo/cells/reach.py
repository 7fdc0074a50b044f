"""Find the modules that a cell can reach, whether it is a module, a method, a partial or a closure."""

from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

from torch import Tensor, nn

#: How many references to follow, and the longest container to look into.
_DEPTH, _LONGEST = 5, 256
_MODULE_STATE = frozenset(vars(nn.Module()))


def reachable_modules(*roots: Any) -> list[nn.Module]:
    """Those in or behind ``roots``, with all their submodules."""
    modules: dict[int, nn.Module] = {}
    seen: set[int] = set()
    level = list(roots)
    for _ in range(_DEPTH + 1):
        following: list[Any] = []
        for thing in level:
            if isinstance(thing, nn.Module):
                for module in thing.modules():
                    if id(module) not in modules:
                        modules[id(module)] = module
                        following += _called_by(module)
            elif id(thing) not in seen:
                seen.add(id(thing))
                following += _references(thing)
        level = following
    return list(modules.values())


def _called_by(module: nn.Module) -> Iterator[Any]:
    """The ways by which a user's module may reach modules that it has not registered."""
    if not type(module).__module__.startswith("torch."):
        yield type(module).forward
        for name, value in vars(module).items():
            if name not in _MODULE_STATE and (callable(value) or isinstance(value, tuple | list | dict)):
                yield value


def _references(thing: Any) -> Iterator[Any]:
    if isinstance(thing, tuple | list | dict):
        if len(thing) <= _LONGEST:
            yield from thing.values() if isinstance(thing, dict) else thing
    elif isinstance(thing, MethodType):
        yield from (thing.__self__, thing.__func__)
    elif isinstance(thing, partial):
        yield from (thing.func, *thing.args, *thing.keywords.values())
    elif isinstance(thing, FunctionType):
        for variable in thing.__closure__ or ():
            with suppress(ValueError):  # it has not been assigned yet
                yield variable.cell_contents
        yield from (*(thing.__defaults__ or ()), *(thing.__kwdefaults__ or {}).values())
        if not (thing.__module__ or "").startswith("torch."):
            yield from (
                thing.__globals__[name] for name in _names(thing.__code__) if name in thing.__globals__
            )
    elif (
        not isinstance(thing, Tensor | type | ModuleType) and len(getattr(thing, "__dict__", ())) <= _LONGEST
    ):
        yield from getattr(thing, "__dict__", {}).values()


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)
