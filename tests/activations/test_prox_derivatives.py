"""The derivatives of a prox, in every order and mode, against finite differences and closed forms."""

import itertools

import pytest
import torch
from reference import ACTIVATIONS, assert_near, randn
from torch.func import jacfwd, jacrev, jvp, vmap
from torch.utils.checkpoint import checkpoint

import torch_nemo as nemo
from torch_nemo.activations import resolve
from torch_nemo.operators import Subdifferential

# Forward mode loads decompositions through a part of PyTorch that warns of its own deprecation.
pytestmark = pytest.mark.filterwarnings("ignore:.*torch.jit.script")


class Algebraic(nemo.Activation):
    def __call__(self, v):
        return v / (1 + v * v).sqrt()


SMOOTH = ["tanh", "sigmoid", "softplus", "elu", Algebraic()]


def check_two_orders(function, inputs):
    assert torch.autograd.gradcheck(
        function, inputs, check_forward_ad=True, check_batched_grad=True, fast_mode=True
    )
    assert torch.autograd.gradgradcheck(function, inputs, check_fwd_over_rev=True, fast_mode=True)


@pytest.mark.parametrize("activation", [*ACTIVATIONS, Algebraic()], ids=str)
def test_two_orders_match_finite_differences(activation):
    phi, z = resolve(activation), randn(2, 3).requires_grad_()
    alpha = torch.tensor([0.3, 1.0, 4.0], dtype=torch.float64, requires_grad=True)
    check_two_orders(phi.prox, (z, alpha))
    check_two_orders(phi.preimage, (z, alpha))
    check_two_orders(lambda z: Subdifferential(phi).resolvent(z, 0.3), (z,))


@pytest.mark.parametrize("activation", SMOOTH, ids=str)
def test_slopes_and_inverses_match_finite_differences(activation):
    phi, v = resolve(activation), randn(5).requires_grad_()
    check_two_orders(phi.derivative, (v,))
    if isinstance(activation, str):
        check_two_orders(phi.inverse, (phi(v).detach().requires_grad_(),))


@pytest.mark.parametrize("activation", SMOOTH, ids=str)
def test_three_orders_in_every_mix_of_modes(activation):
    phi, point = resolve(activation), torch.tensor([-0.4, 0.3]).double()

    def prox(point):
        return phi.prox(point[0], point[1])

    second, steps = jacrev(jacrev(prox)), 1e-5 * torch.eye(2).double()
    expected = torch.stack([second(point + step) - second(point - step) for step in steps]) / 2e-5
    for outer, middle, inner in itertools.product([jacfwd, jacrev], repeat=3):
        torch.testing.assert_close(outer(middle(inner(prox)))(point), expected, rtol=1e-5, atol=1e-6)


def test_the_resolvent_of_tanh_has_its_closed_form_derivatives():
    def resolvent(z):
        return Subdifferential("tanh").resolvent(z, 0.3)

    z = torch.tensor([-0.4]).double()
    x = resolvent(z)  # z = 0.3 atanh(x) + 0.7 x
    first, second = 0.3 / (1 - x * x) + 0.7, 0.6 * x / (1 - x * x) ** 2
    assert_near(jacrev(jacrev(resolvent))(z).flatten(), -second / first**3, 1e-12)
    assert jvp(resolvent, (0 * z,), (torch.ones_like(z),))[1].item() == pytest.approx(1)


@pytest.mark.parametrize("activation", [*SMOOTH, "leaky_relu", "relu"], ids=str)
def test_vmap_over_points_and_steps(activation):
    phi, z, alpha = resolve(activation), randn(3, 4), torch.tensor([0.1, 0.5, 1.0, 4.0]).double()
    assert_near(vmap(phi.prox, (1, 0), 1)(z, alpha), phi.prox(z, alpha), 1e-13)
    assert_near(vmap(phi.prox, (0, None))(z, alpha), phi.prox(z, alpha), 1e-13)
    assert_near(vmap(phi.prox, (None, 0))(z, alpha)[1], phi.prox(z, 0.5), 1e-13)
    with pytest.raises(ValueError, match="alpha must be positive"):
        vmap(phi.prox, (1, 0))(z, -alpha)


def test_a_users_activation_works_inside_a_checkpoint():
    phi, z = Algebraic(), randn(4).requires_grad_()
    for function in (phi.derivative, lambda z: phi.prox(z, 0.3)):
        assert torch.autograd.gradcheck(lambda z, f=function: checkpoint(f, z, use_reentrant=False), z)
