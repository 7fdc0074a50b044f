"""The layers."""

from torch_nemo.nn.checking import check_layer
from torch_nemo.nn.conv import EquilibriumConv1d, EquilibriumConv2d, EquilibriumConv3d
from torch_nemo.nn.deep import DeepEquilibrium
from torch_nemo.nn.dense import Equilibrium
from torch_nemo.nn.graph import EquilibriumGraphConv
from torch_nemo.nn.injection import Injection
from torch_nemo.nn.layer import EquilibriumLayer
from torch_nemo.nn.normalize import Normalize
from torch_nemo.nn.propagation import Propagation2d
from torch_nemo.nn.rnn import ContractingRNN
from torch_nemo.nn.stack import Residual, RNNStack

__all__ = [
    "ContractingRNN",
    "DeepEquilibrium",
    "Equilibrium",
    "EquilibriumConv1d",
    "EquilibriumConv2d",
    "EquilibriumConv3d",
    "EquilibriumGraphConv",
    "EquilibriumLayer",
    "Injection",
    "Normalize",
    "Propagation2d",
    "RNNStack",
    "Residual",
    "check_layer",
]
