"""The pitfalls of the propagation layer that depend on the device. tests/nn has the others."""

import pytest
import torch
from devices import target
from propagation_reference import dense_propagation, random_inputs

import torch_nemo as nemo

pytestmark = pytest.mark.quick


@pytest.mark.parametrize(("neighbours", "symmetric"), [(4, True), (8, False)])
def test_a_device_gives_the_dense_solves_values_and_gradients(neighbours, symmetric):
    layer = nemo.Propagation2d(neighbours, symmetric)
    inputs = [each.requires_grad_() for each in random_inputs(layer, 9, 12, dtype=torch.float32, spread=3)]
    mask = (torch.arange(12) < 10).expand(2, 1, 9, 12)
    solution = layer.solve(*(target.place(each) for each in inputs), mask=mask.to(target.device))
    exact = dense_propagation(layer, *inputs, mask)
    assert solution.x.device == solution.converged.device == solution.error_bound.device == target.device
    assert ((solution.x.cpu() - exact).abs().amax((1, 2, 3)) <= solution.error_bound.cpu()).all()
    found, expected = (torch.autograd.grad(x.sum(), inputs) for x in (solution.x, exact))
    torch.testing.assert_close(found, expected)
