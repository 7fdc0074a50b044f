from dataclasses import dataclass

import pytest
import torch
from torch import nn

import torch_nemo as nemo
from examples.custom_layer import LowRankEquilibrium
from torch_nemo.nn import check_layer


@dataclass
class Ring(nemo.maps.RecurrentMap):
    weights: torch.Tensor

    def apply(self, x):
        return self.weights * x.roll(1, -1)

    def apply_transposed(self, w):
        return (self.weights * w).roll(-1, -1)

    def diagonal(self):
        return torch.zeros_like(self.weights)


class RingLayer(nemo.nn.EquilibriumLayer):
    def __init__(self, kind=Ring, size=0.9):
        super().__init__()
        self.kind, self.weights = kind, nn.Parameter(size * torch.linspace(-1, 0.5, 6))

    def inject(self, u):
        return nemo.nn.Injection(torch.clone, u)

    def bind(self):
        return self.kind(self.weights)


@pytest.mark.parametrize(
    ("layer", "shape"),
    [
        (RingLayer(), (6,)),
        (LowRankEquilibrium(3, 8, 2), (2, 3)),
        (nemo.Equilibrium(3, 5, constraint="diagonal", eta="learn"), (4, 2, 3)),
        (nemo.EquilibriumConv2d(1, 4, stride=2, eta="learn"), (1, 1, 40, 40)),
    ],
)
def test_a_right_layer_passes_and_is_left_as_it_was(layer, shape):
    check_layer(layer, torch.ones(shape))
    assert all(
        parameter.dtype == torch.float32 and parameter.grad is None for parameter in layer.parameters()
    )


@pytest.mark.parametrize(
    ("method", "wrong"),
    [
        ("apply", lambda self, x: Ring.apply(self, x).tanh()),
        ("apply", lambda self, x: Ring.apply(self, x).roll(1, 0)),
        ("apply_transposed", lambda self, w: self.weights * w.roll(-1, -1)),
        ("diagonal", lambda self: self.weights),
        ("diagonal", lambda self: torch.zeros(())),
        ("absolute", lambda self: self),
        ("measures", lambda self, eta, like=None: self.weights),
        ("gradients", lambda self, w, x, needed: [(w * x).sum(0)]),
    ],
)
def test_a_wrong_method_is_named(method, wrong):
    with pytest.raises(ValueError, match=f"Faulty.{method} is wrong"):
        check_layer(RingLayer(type("Faulty", (Ring,), {method: wrong})), torch.ones(2, 6))


def test_a_map_above_gamma_is_named():
    with pytest.raises(ValueError, match=r"RingLayer.bind must keep μ\(A\) at most gamma, 0.95; it is 0.98"):
        check_layer(RingLayer(size=0.98), torch.ones(6))


@pytest.mark.parametrize(("method", "remedy"), [("inject", "Injection"), ("bind", "RecurrentMap")])
def test_returning_a_tensor_says_what_to_return(method, remedy):
    layer = type("Bare", (RingLayer,), {method: lambda self, *u: self.weights})()
    with pytest.raises(TypeError, match=rf"Bare.{method} must return a nemo.\w+.{remedy}"):
        layer(torch.ones(6))
