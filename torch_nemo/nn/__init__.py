"""The layers."""

from torch_nemo.nn.conv import EquilibriumConv2d
from torch_nemo.nn.deep import DeepEquilibrium
from torch_nemo.nn.dense import Equilibrium
from torch_nemo.nn.layer import EquilibriumLayer
from torch_nemo.nn.normalize import Normalize

__all__ = ["DeepEquilibrium", "Equilibrium", "EquilibriumConv2d", "EquilibriumLayer", "Normalize"]
