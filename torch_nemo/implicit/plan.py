"""All that a network's solve needs besides its tensors, and that as text for compiled graphs."""

import json
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

from torch import Tensor

from torch_nemo.activations import Activation
from torch_nemo.memo import Memo
from torch_nemo.operators.convolution import CircularConvolution, Convolution
from torch_nemo.operators.doubled import Doubled
from torch_nemo.operators.linear import Dense, LinearMap
from torch_nemo.solvers import Solver

_MAPS: dict[str, type[LinearMap]] = {"dense": Dense, "zeros": Convolution, "circular": CircularConvolution}


@dataclass(frozen=True)
class Plan:
    activation: Activation
    solver: Solver
    backward_solver: Solver
    #: Which linear map the weight stands for.
    kind: str = "dense"
    #: Whether the weight has yet to be shown well posed.
    unchecked: bool = False
    #: Whether the weight is a ``doubled_weight``, for interval bounds.
    doubled: bool = False
    transposed: bool = False
    #: Whether this solve is for a derivative.
    backward: bool = False

    def linear_map(self, weight: Tensor, memo: Memo | None = None) -> LinearMap:
        if self.doubled:
            return Doubled(_MAPS[self.kind], weight, self.transposed)
        return _MAPS[self.kind](weight, self.transposed, memo)

    def derivative(self, transpose: bool) -> "Plan":
        """The plan for the adjoint problem, or with ``transpose=False`` for the tangent one."""
        return replace(self, unchecked=False, transposed=self.transposed != transpose, backward=True)

    def to_text(self) -> str:
        return json.dumps(self, default=_describe)


def _name(kind: type) -> str:
    """A name that survives moving the package's own classes between modules."""
    return (
        kind.__name__
        if kind.__module__.startswith("torch_nemo.")
        else f"{kind.__module__}.{kind.__qualname__}"
    )


def _describe(value: object) -> dict[str, Any]:
    if not isinstance(value, Plan | Solver | Activation):
        raise TypeError(
            "To be compiled or exported, a solver or activation may hold only numbers, strings and other "
            f"solvers; got {value!r}"
        )
    return {"class": _name(type(value)), **vars(value)}


def _subclasses(kind: type) -> list[type]:
    children: list[type] = kind.__subclasses__()
    return [kind, *(found for child in children for found in _subclasses(child))]


def _rebuild(state: dict[str, Any]) -> object:
    """Only classes that are already defined can be named, so nothing is ever imported."""
    known = {_name(kind): kind for base in (Plan, Solver, Activation) for kind in _subclasses(base)}
    name = state.pop("class")
    if name not in known:
        raise ValueError(f"This graph uses the class {name}; import it before you run the graph")
    value: object = object.__new__(known[name])
    vars(value).update(state)
    return value


@lru_cache(maxsize=256)
def plan_from_text(text: str) -> Plan:
    return json.loads(text, object_hook=_rebuild)
