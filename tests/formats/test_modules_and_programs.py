"""Pickled modules and exported programs of a release open, run, and give their outputs and gradients."""

import copy
from pathlib import Path

import pytest
import torch
from reference import assert_near

import torch_nemo as nemo

ONE = Path(__file__).with_name("1")
EXPECTED = torch.load(ONE / "modules/outputs.pt", weights_only=True)


def check(call, name):
    u = EXPECTED[name]["input"].clone().requires_grad_()
    x = call(u)
    found = [x, *torch.autograd.grad(x.square().sum(), u)]
    assert_near(found, [EXPECTED[name]["output"], EXPECTED[name]["gradient"]], 1e-4)


@pytest.mark.parametrize("name", ["dense", "dense_options", "conv", "solvers"])
def test_a_pickled_layer(name):
    module = torch.load(ONE / f"modules/{name}.pt", weights_only=False)
    check(module, name)
    twin = copy.deepcopy(module)
    twin.load_state_dict(module.state_dict())
    check(torch.export.export(twin, (EXPECTED[name]["input"],)).module(), name)
    for part in twin.modules():
        if isinstance(part, nemo.nn.EquilibriumLayer):
            assert part.log_norm() <= part.gamma and "gamma" in repr(part)
        if hasattr(part, "reset_parameters"):
            part.reset_parameters()


def test_a_pickled_deep_equilibrium():
    deq = torch.load(ONE / "modules/deep.pt", weights_only=False)
    check(lambda u: deq(u, torch.zeros_like(u)), "deep")


def test_a_pickled_operator():
    F = torch.load(ONE / "modules/operator.pt", weights_only=False)
    assert_near(nemo.find_zero(F, x0=torch.zeros(2)).x, torch.tensor([1 / 3, 1]), 1e-3)


@pytest.mark.parametrize("name", ["dense", "dense_options", "conv", "solvers", "solve"])
def test_an_exported_program(name):
    check(torch.export.load(ONE / f"programs/{name}.pt2").module(), name)
