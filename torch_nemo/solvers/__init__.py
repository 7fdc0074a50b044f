"""Solvers: one loop, and a small step rule for each method."""

from torch_nemo.solvers.base import Guarantee, Iteration, Solver
from torch_nemo.solvers.composite import Anderson, Auto, KrasnoselskiiMann, Truncated
from torch_nemo.solvers.lookup import NAMED, resolve
from torch_nemo.solvers.single import Cayley, ForwardStep, ProximalPoint
from torch_nemo.solvers.splitting import (
    AveragedForwardBackward,
    DouglasRachford,
    ForwardBackward,
    PeacemanRachford,
)

NAMED.update(
    auto=Auto(),
    forward_step=ForwardStep(),
    forward_backward=ForwardBackward(),
    peaceman_rachford=PeacemanRachford(),
    douglas_rachford=DouglasRachford(),
    proximal_point=ProximalPoint(),
    cayley=Cayley(),
    averaged_forward_backward=AveragedForwardBackward(),
    krasnoselskii_mann=KrasnoselskiiMann(),
    anderson=Anderson(),
)

__all__ = [
    "Anderson",
    "Auto",
    "AveragedForwardBackward",
    "Cayley",
    "DouglasRachford",
    "ForwardBackward",
    "ForwardStep",
    "Guarantee",
    "Iteration",
    "KrasnoselskiiMann",
    "PeacemanRachford",
    "ProximalPoint",
    "Solver",
    "Truncated",
    "resolve",
]
