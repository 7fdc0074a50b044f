"""The layers."""

from torch_nemo.nn.checking import check_layer
from torch_nemo.nn.conv import EquilibriumConv1d, EquilibriumConv2d, EquilibriumConv3d
from torch_nemo.nn.deep import DeepEquilibrium
from torch_nemo.nn.dense import Equilibrium
from torch_nemo.nn.graph import EquilibriumGraphConv
from torch_nemo.nn.injection import Injection
from torch_nemo.nn.layer import EquilibriumLayer
from torch_nemo.nn.normalize import Normalize

__all__ = [
    "DeepEquilibrium",
    "Equilibrium",
    "EquilibriumConv1d",
    "EquilibriumConv2d",
    "EquilibriumConv3d",
    "EquilibriumGraphConv",
    "EquilibriumLayer",
    "Injection",
    "Normalize",
    "check_layer",
]
