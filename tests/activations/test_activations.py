import pytest
import torch
from reference import ACTIVATIONS, assert_near, equilibrium, gradients, randn
from torch import nn

import torch_nemo as nemo
from torch_nemo.activations import resolve


class Softsign(nemo.Activation):
    def __call__(self, v):
        return v / (1 + v.abs())


MODULES = [
    *ACTIVATIONS.values(),
    nn.LeakyReLU(0.1),
    nn.ReLU6(),
    nn.ELU(0.5),
    nn.Softplus(3),
    nn.Hardtanh(0.5, 2),
]


@pytest.mark.parametrize("module", MODULES, ids=repr)
def test_value_slope_and_inverse_match_torch(module):
    phi, v = resolve(module), torch.arange(-600, 601).double().div(100).requires_grad_()
    x = module(v)
    assert_near(phi(v), x, 1e-14)
    assert_near(phi.module()(v), x, 1e-14)
    slopes = phi.derivative(v)
    assert_near(slopes, torch.autograd.grad(x.sum(), v)[0], 1e-14)
    assert phi.slope_range[0] <= slopes.min() and slopes.max() <= phi.slope_range[1]
    assert_near(module(phi.inverse(x)), x, 1e-12)


@pytest.mark.parametrize("activation", [*MODULES, Softsign()], ids=repr)
@pytest.mark.parametrize("alpha", [1e-4, 0.3, 1.0, 7.0, 1e3])
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-11), (torch.float32, 2e-4)])
def test_prox_inverts_its_defining_equation(activation, alpha, dtype, tolerance):
    phi, v = resolve(activation), 4 * randn(500)
    z = alpha * v + (1 - alpha) * phi(v)
    assert_near(phi.prox(z.to(dtype), alpha), phi(v), tolerance)


def test_prox_takes_a_step_for_each_unit_and_is_differentiable():
    z, alpha = randn(3, 4).requires_grad_(), torch.tensor([0.1, 0.5, 1.0, 4.0]).double()
    for phi in map(resolve, ["tanh", "leaky_relu"]):
        columns = [phi.prox(z[:, i], alpha[i].item()) for i in range(4)]
        assert_near(phi.prox(z, alpha), torch.stack(columns, 1), 1e-13)
        assert torch.autograd.gradcheck(lambda z, phi=phi: phi.prox(z, alpha), z)


@pytest.mark.parametrize("solver", ["auto", "peaceman_rachford"])
def test_a_users_activation_solves_and_differentiates(solver):
    inputs = A, c = nemo.project(randn(5, 5), 0.8).requires_grad_(), randn(3, 5).requires_grad_()
    x, expected = nemo.solve(A, c, Softsign(), solver).x, equilibrium(A, c, nn.Softsign())
    assert_near([x, *gradients(x, inputs)], [expected, *gradients(expected, inputs)], 1e-8)
    assert torch.autograd.gradgradcheck(lambda c: nemo.solve(A, c, Softsign(), nemo.Auto(tol=1e-14)).x, c)
    with torch.inference_mode():
        assert_near(nemo.solve(A, c, Softsign(), solver).x, expected, 1e-8)


class Steep(nemo.Activation):
    def __call__(self, v):
        return 2 * v.tanh()


@pytest.mark.parametrize(
    "activation", ["gelu", nn.GELU(), nn.SiLU(), nn.LeakyReLU(-0.1), nn.ELU(2.0), Steep()]
)
def test_slopes_outside_the_unit_interval_are_refused(activation):
    with pytest.raises(ValueError, match=r"\[0, 1\]"):
        resolve(activation)


def test_a_wrong_name_gets_the_right_ones():
    with pytest.raises(ValueError, match=r"activation must be one of 'relu', .*got 'rleu'"):
        resolve("rleu")
    with pytest.raises(TypeError, match="an instance"):
        resolve(nn.ReLU)


def test_a_subclass_cannot_keep_the_prox_of_another_function():
    class Capped(nemo.activations.ReLU):
        def __call__(self, v):
            return v.clamp(0, 1)

    with pytest.raises(TypeError, match="would inherit its prox"):
        nemo.Equilibrium(1, 1, activation=Capped())
