"""Solvers: one loop, one stopping rule, and a file for each method."""

from torch_nemo.solvers.anderson import Anderson
from torch_nemo.solvers.auto import Auto
from torch_nemo.solvers.base import Guarantee, Solver
from torch_nemo.solvers.broyden import Broyden
from torch_nemo.solvers.cayley import Cayley
from torch_nemo.solvers.forward_backward import AveragedForwardBackward, ForwardBackward
from torch_nemo.solvers.forward_step import ForwardStep
from torch_nemo.solvers.iteration import Iteration
from torch_nemo.solvers.krasnoselskii_mann import KrasnoselskiiMann
from torch_nemo.solvers.lookup import NAMED, resolve
from torch_nemo.solvers.peaceman_rachford import DouglasRachford, PeacemanRachford
from torch_nemo.solvers.proximal_point import ProximalPoint
from torch_nemo.solvers.truncated import Truncated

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
    broyden=Broyden(),
)

__all__ = [
    "Anderson",
    "Auto",
    "AveragedForwardBackward",
    "Broyden",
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
