"""The modules that the pickles of format 1 name, and the operator of its exported programs."""

import json
import pkgutil
import sys
from types import ModuleType

import torch
from torch import Tensor

from torch_nemo.autodiff.custom_op import solve_in_graph
from torch_nemo.backends import Equation, Plan
from torch_nemo.maps import RecurrentMap
from torch_nemo.maps.convolution import Convolution
from torch_nemo.maps.dense import Dense
from torch_nemo.maps.doubled import Doubled
from torch_nemo.registry import from_text


class _OldPlan:
    """Takes the place of a pickled plan, which ``nn/upgrades.py`` then drops."""


#: The modules that pickles name, and where their classes are now.
_MOVED: dict[str, dict[str, str]] = {
    "implicit": {},
    "implicit.plan": {"Plan": "_compat:_OldPlan"},
    "projection": {"project": "constraints:project"},
    "operators.general": {
        "Affine": "operators:Affine",
        "AffineSum": "operators.affine:AffineSum",
        "Function": "operators:Function",
    },
    "solvers.single": {name: f"solvers:{name}" for name in ("Cayley", "ForwardStep", "ProximalPoint")},
    "solvers.splitting": {
        name: f"solvers:{name}"
        for name in ("AveragedForwardBackward", "DouglasRachford", "ForwardBackward", "PeacemanRachford")
    },
    "solvers.composite": {
        name: f"solvers:{name}" for name in ("Anderson", "Auto", "KrasnoselskiiMann", "Truncated")
    },
}

for _old, _names in _MOVED.items():
    _module = sys.modules[f"torch_nemo.{_old}"] = ModuleType(f"torch_nemo.{_old}")
    _parent, _, _child = _module.__name__.rpartition(".")
    setattr(sys.modules[_parent], _child, _module)
    vars(_module).update({name: pkgutil.resolve_name(f"torch_nemo.{new}") for name, new in _names.items()})


def _equilibrium(weight: Tensor, c: Tensor, slopes: Tensor | None, x0: Tensor | None, text: str) -> tuple:
    """The operator of format 1, in terms of today's."""
    old = json.loads(text)
    parts = (from_text(json.dumps(old[name])) for name in ("activation", "solver", "backward_solver"))
    activation, solver, backward_solver = parts
    plan = Plan(activation, solver, backward_solver, unchecked=old["unchecked"], backward=old["backward"])

    def weight_map(weight: Tensor) -> Dense | Convolution:
        return Dense(weight) if old["kind"] == "dense" else Convolution(weight, old["kind"] == "circular")

    A: RecurrentMap = Doubled(*map(weight_map, weight / 2)) if old["doubled"] else weight_map(weight)
    equation = Equation(A.transposed() if old["transposed"] else A, c, slopes, x0)
    return tuple(solve_in_graph(equation, plan))


_NAME = "torch_nemo::equilibrium"
torch.library.define(
    _NAME,
    "(Tensor weight, Tensor c, Tensor? slopes, Tensor? x0, str plan) "
    "-> (Tensor, Tensor, Tensor, Tensor, Tensor)",
)
torch.library.impl(_NAME, "CompositeImplicitAutograd", _equilibrium)
