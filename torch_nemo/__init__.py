"""Deep equilibrium layers whose equilibrium exists, is unique, and is provably reached."""

from torch_nemo import activations, certify, nn, operators, solvers
from torch_nemo.activations import Activation
from torch_nemo.errors import ConvergenceError, ConvergenceWarning
from torch_nemo.functional import find_zero, solve
from torch_nemo.nn import DeepEquilibrium, Equilibrium, EquilibriumConv2d
from torch_nemo.norms import log_norm, norm
from torch_nemo.projection import project
from torch_nemo.solution import Report, Solution
from torch_nemo.solvers import (
    Anderson,
    Auto,
    AveragedForwardBackward,
    Cayley,
    DouglasRachford,
    ForwardBackward,
    ForwardStep,
    KrasnoselskiiMann,
    PeacemanRachford,
    ProximalPoint,
    Solver,
    Truncated,
)

__version__ = "0.1.0"

__all__ = [
    "Activation",
    "Anderson",
    "Auto",
    "AveragedForwardBackward",
    "Cayley",
    "ConvergenceError",
    "ConvergenceWarning",
    "DeepEquilibrium",
    "DouglasRachford",
    "Equilibrium",
    "EquilibriumConv2d",
    "ForwardBackward",
    "ForwardStep",
    "KrasnoselskiiMann",
    "PeacemanRachford",
    "ProximalPoint",
    "Report",
    "Solution",
    "Solver",
    "Truncated",
    "activations",
    "certify",
    "find_zero",
    "log_norm",
    "nn",
    "norm",
    "operators",
    "project",
    "solve",
    "solvers",
]
