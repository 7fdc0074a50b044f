"""The problems that a study solves."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_nemo import activations
from torch_nemo.activations.lookup import ActivationLike
from torch_nemo.constraints import project
from torch_nemo.errors import check_count, check_number, check_square, check_width
from torch_nemo.nn import Equilibrium, EquilibriumLayer

_INPUTS = 50


class Instance(NamedTuple):
    """A float64 layer and its input. With several samples, the largest residual is drawn."""

    title: str
    layer: EquilibriumLayer
    u: Tensor
    remark: str = ""
    #: For a trained layer, the label under which its own solver is drawn too.
    own_label: str = ""
    #: The other arguments of the layer's call, on which its ``A`` may depend.
    further: Mapping[str, Any] = {}


@dataclass
class Panel:
    """A random problem with 50 inputs.

    Args:
        title: The panel's title.
        recipe: The conference paper's small entries, or the journal version's standard normal ones.
        gamma: The bound that A is projected onto.
        activation: The activation's name.
        negative_slope: The slope of leaky_relu below zero.
        non_negative: Take the absolute values of A, before the projection, and of Bu + b.
        seed: The seed of numpy's RandomState.
        remark: A line under the title.
        n: The number of units.
    """

    title: str
    recipe: Literal["paper", "journal"] = "paper"
    gamma: float = 0.99
    activation: str = "relu"
    negative_slope: float = 0.1
    non_negative: bool = False
    seed: int = 0
    remark: str = ""
    n: int = 200

    def build(self) -> Instance:
        check_number("gamma", self.gamma, "below 1", lambda gamma: gamma < 1)
        n, m = check_count("n", self.n), _INPUTS
        random = np.random.RandomState(self.seed)
        T, B, u, b = (torch.from_numpy(random.randn(*shape)) for shape in ((n, n), (n, m), (m,), (n,)))
        if self.recipe == "paper":
            T, B, u, b = T / n**0.5, B / n**0.5, u / m**0.5, b / n**0.5
        c = B @ u + b
        if self.non_negative:
            T, c = T.abs(), c.abs()
        leaky = self.activation == "leaky_relu"
        phi = activations.LeakyReLU(self.negative_slope) if leaky else self.activation
        return from_matrices(self.title, project(T, self.gamma), c, phi)._replace(remark=self.remark)


def from_matrices(title: str, A: Tensor, c: Tensor, activation: ActivationLike) -> Instance:
    """The problem ``x = φ(Ax + c)``."""
    A, c = A.double(), c.double()
    check_square("A", A)
    check_width("c", c, len(A))
    if c.numel() == 0 or not c.isfinite().all():
        raise ValueError("c must hold at least one sample, and no NaN or inf")
    identity = torch.eye(len(A), dtype=A.dtype, device=A.device)
    return Instance(title, Equilibrium.from_weights(A, identity, None, activation), c)
