"""The layer that "How it works" builds in plain PyTorch gives the package's outputs and gradients."""

import re
from pathlib import Path

import pytest
import torch

import torch_nemo as nemo

PAGE = Path(__file__).parents[2] / "docs/how-it-works.md"
CODE = "\n".join(re.findall(r"^```python\n(.*?)^```", PAGE.read_text(encoding="utf-8"), re.S | re.M))


@pytest.fixture(scope="module")
def page():
    """The names that the page defines."""
    names = {"__name__": __name__}
    exec(compile(CODE, PAGE.name, "exec"), names)
    return names


def test_the_code_is_short_and_does_not_use_the_package():
    assert "nemo" not in CODE and len(list(filter(None, CODE.splitlines()))) <= 60


@pytest.mark.parametrize("method", ["forward_backward", "peaceman_rachford"])
@pytest.mark.parametrize("weights", ["signed", "non-negative", "stiff"])
def test_outputs_and_gradients_are_the_packages(page, method, weights):
    plain = page["Equilibrium"](784, 100, method=page[method], tol=1e-12).double()
    with torch.no_grad():
        if weights == "non-negative":  # The feedback is then as strong as gamma allows.
            plain.raw_A.abs_()
        if weights == "stiff":
            plain.raw_A.diagonal().sub_(3)
        plain.raw_A[:10] /= 20  # The projection must leave these rows alone.
    layer = nemo.Equilibrium(784, 100, dtype=torch.float64)
    parameters = {"raw_A": plain.raw_A, "B": plain.linear.weight, "b": plain.linear.bias}
    layer.load_state_dict(layer.state_dict() | parameters)

    A = page["project"](plain.raw_A, plain.gamma)
    torch.testing.assert_close(A, layer.A, rtol=0, atol=1e-12)
    assert (plain.raw_A != A).any(1).tolist() == [False] * 10 + [True] * 90

    u = torch.randn(32, 784, dtype=torch.float64, requires_grad=True)
    g = torch.randn(32, 100, dtype=torch.float64)
    x, expected = plain(u), layer(u)
    assert 0.1 < (x > 0).double().mean() < 0.99
    torch.testing.assert_close(x, expected, rtol=1e-7, atol=1e-7)
    torch.testing.assert_close(
        torch.autograd.grad(x, [u, *parameters.values()], g),
        torch.autograd.grad(expected, [u, *map(layer.get_parameter, parameters)], g),
        rtol=1e-6,
        atol=1e-6,
    )
    with torch.no_grad():
        assert torch.equal(plain(u), x)
