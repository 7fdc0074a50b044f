"""Deep equilibrium layers whose equilibrium exists, is unique, and is provably reached."""

from torch_nemo import _compat as _compat
from torch_nemo import activations, certify, deploy, maps, nn, operators, solvers
from torch_nemo.activations import Activation
from torch_nemo.backends import backend
from torch_nemo.constraints import project
from torch_nemo.errors import ConvergenceError, ConvergenceWarning
from torch_nemo.functional import find_zero, fixed_point, solve
from torch_nemo.nn import (
    ContractingRNN,
    DeepEquilibrium,
    Equilibrium,
    EquilibriumConv1d,
    EquilibriumConv2d,
    EquilibriumConv3d,
    EquilibriumGraphConv,
    Propagation2d,
)
from torch_nemo.norms import log_norm, norm
from torch_nemo.solution import Report, Solution
from torch_nemo.solvers import (
    Anderson,
    Auto,
    AveragedForwardBackward,
    Broyden,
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
    "Broyden",
    "Cayley",
    "ContractingRNN",
    "ConvergenceError",
    "ConvergenceWarning",
    "DeepEquilibrium",
    "DouglasRachford",
    "Equilibrium",
    "EquilibriumConv1d",
    "EquilibriumConv2d",
    "EquilibriumConv3d",
    "EquilibriumGraphConv",
    "ForwardBackward",
    "ForwardStep",
    "KrasnoselskiiMann",
    "PeacemanRachford",
    "Propagation2d",
    "ProximalPoint",
    "Report",
    "Solution",
    "Solver",
    "Truncated",
    "activations",
    "backend",
    "certify",
    "deploy",
    "find_zero",
    "fixed_point",
    "log_norm",
    "maps",
    "nn",
    "norm",
    "operators",
    "project",
    "solve",
    "solvers",
]
