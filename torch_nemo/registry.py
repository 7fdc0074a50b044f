"""Solvers, activations and maps as text, which is how compiled and exported graphs carry them."""

import json
import uuid
from functools import lru_cache
from typing import Any, ClassVar

import torch
from torch import Tensor

#: The latest class of each name, and each of the users' classes by its definition.
_CLASSES: dict[str, type] = {}
#: The compiler of an old torch cannot read the ``__dict__`` of a dataclass.
_READS_NO_DICT = torch.__version__ < "2.8"


class Registered:
    """A class whose objects can be written as text. Subclasses register themselves."""

    #: The start of an object's text.
    registry_entry: ClassVar[str]
    #: Whether each call makes its own. The tensors of such an object travel beside its text.
    made_for_a_call: ClassVar[bool] = False
    #: The attributes that only matter outside a graph. Each needs a default in its class.
    left_out_of_text: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if cls.__module__.startswith("torch_nemo."):  # by name alone, so that it can move between modules
            _CLASSES[cls.__name__] = cls
            cls.registry_entry = f'"class": "{cls.__name__}"'
        else:  # a notebook may define one name twice, with two formulas
            name, definition = f"{cls.__module__}.{cls.__qualname__}", uuid.uuid4().hex
            _CLASSES[name] = _CLASSES[definition] = cls
            cls.registry_entry = f'"class": {json.dumps(name)}, "class definition": "{definition}"'
        from_text.cache_clear()


class Slot:
    """Where a tensor belongs in a map that has been taken apart."""


def attributes(value: Registered) -> list[tuple[str, Any]]:
    """The names and values of an object's attributes."""
    if _READS_NO_DICT and torch.compiler.is_dynamo_compiling() and hasattr(value, "__match_args__"):
        kind: Any = type(value)
        names = kind.__match_args__ if value.made_for_a_call else kind.__dataclass_fields__
        return [(name, getattr(value, name)) for name in names]
    return list(value.__dict__.items())


def to_text(value: object) -> str:
    """JSON. It is spelt out so that ``torch.compile`` can follow it, and recompile when a value changes."""
    if isinstance(value, Registered):
        entries = [
            f'"{name}": {to_text(Slot if value.made_for_a_call and isinstance(part, Tensor) else part)}'
            for name, part in attributes(value)
            if name not in value.left_out_of_text
        ]
        return "{" + ", ".join([type(value).registry_entry, *entries]) + "}"
    if value is Slot:
        return '{"class": "Slot"}'
    if isinstance(value, (tuple, list)):
        return "[" + ", ".join([to_text(part) for part in value]) + "]"
    if isinstance(value, str):
        return '"' + value.replace("\\", "\\\\").replace('"', '\\"') + '"'
    if value is None:
        return "null"
    if isinstance(value, bool):
        return "true" if value else "false"
    if isinstance(value, (int, float)):
        return f"{value}".replace("inf", "Infinity").replace("nan", "NaN")
    kind = "a tensor" if isinstance(value, Tensor) else type(value).__name__
    raise TypeError(
        "To be compiled or exported, a solver or activation may hold only numbers, strings and other "
        f"solvers; got {kind}"
    )


@lru_cache(maxsize=256)
def from_text(text: str) -> Any:
    """The object that ``text`` describes. It imports nothing: only classes that are defined can be named."""
    return json.loads(text, object_hook=_rebuild, strict=False)


def _rebuild(state: dict[str, Any]) -> object:
    name, definition = state.pop("class"), state.pop("class definition", "")
    if name == "Slot":
        return Slot
    kind = _CLASSES.get(definition) or _CLASSES.get(name)
    if kind is None:
        raise ValueError(f"This graph uses the class {name}; import it before you run the graph")
    value: object = object.__new__(kind)
    vars(value).update(state)
    return value
