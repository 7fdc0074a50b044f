"""Every bound's gradient, against central differences along a random direction in each tensor."""

import pytest
import torch
from reference import ACTIVATIONS, randn
from torch import nn

import torch_nemo as nemo
from torch_nemo import certify
from torch_nemo.activations import resolve

TIGHT = nemo.Auto(tol=1e-14)


class Softsign(nemo.Activation):
    def __call__(self, v):
        return v / (1 + v.abs())


every_activation = pytest.mark.parametrize("activation", [*ACTIVATIONS, nn.ELU(0.5), Softsign()], ids=str)
every_constraint = pytest.mark.parametrize("constraint", ["projection", "diagonal"])


def randomised(*modules):
    model = nn.Sequential(*modules).double().eval()
    for parameter in model.parameters():
        parameter.data.normal_(std=0.6)
    return model


def dense_model(activation, constraint="projection"):
    layer = nemo.Equilibrium(3, 4, 0.6, activation, eta="learn", constraint=constraint)
    return randomised(layer, nn.Linear(4, 4), resolve(activation).module(), nn.Linear(4, 2))


def check_gradient(function, tensors, step=1e-6):
    gradients = torch.autograd.grad(function(), tensors, materialize_grads=True)
    for index, (tensor, gradient) in enumerate(zip(tensors, gradients, strict=True)):
        start, direction, values = tensor.detach().clone(), torch.randn_like(tensor), []
        for shift in (step, -step):
            tensor.data.copy_(start + shift * direction)
            values.append(function().item())
        tensor.data.copy_(start)
        expected = (values[0] - values[1]) / (2 * step)
        assert (gradient * direction).sum().item() == pytest.approx(expected, rel=1e-4, abs=1e-5), index


def box_loss(model, shape, method):
    """A random function of the bounds, and the ends of its input box."""
    centre, radius = randn(*shape), 0.05 + 0.4 * torch.rand(shape).double()
    box = (centre - radius).requires_grad_(), (centre + radius).requires_grad_()
    weights = randn(2, *model(centre).shape)
    return lambda: (
        weights * torch.stack(certify.output_bounds(model, *box, method, solver=TIGHT))
    ).sum(), box


@every_activation
@every_constraint
@pytest.mark.parametrize("method", ["interval", "linear"])
def test_output_bounds(activation, constraint, method):
    model = dense_model(activation, constraint)
    loss, box = box_loss(model, (3, 3), method)
    check_gradient(loss, [*model.parameters(), *box])


@every_activation
@every_constraint
@pytest.mark.parametrize("method", ["per_unit", "published"])
def test_lipschitz_bounds(activation, constraint, method):
    model = dense_model(activation, constraint)
    check_gradient(lambda: certify.lipschitz_bound(model, (3,), method, solver=TIGHT), [*model.parameters()])


@pytest.mark.parametrize("activation", ["leaky_relu", Softsign()], ids=str)
def test_linear_bounds_of_images_in_chunks(activation, monkeypatch):
    monkeypatch.setattr("torch_nemo.certify.bounds._CHUNK_VALUES", 40)
    layer = nemo.EquilibriumConv2d(2, 2, gamma=0.3, eta="learn", activation=activation)
    model = randomised(nn.Conv2d(1, 2, 1), nn.BatchNorm2d(2), layer, nn.AvgPool2d(2), nn.Flatten())
    loss, box = box_loss(model, (2, 1, 2, 2), "linear")
    check_gradient(loss, [*model.parameters(), *box])


@pytest.mark.parametrize("activation", ["relu", "tanh", "sigmoid", "softplus", "elu"])
def test_second_derivatives_of_linear_bounds(activation):
    model = dense_model(activation)
    loss, box = box_loss(model, (3, 3), "linear")

    def penalty():
        return torch.autograd.grad(loss(), box[0], create_graph=True)[0].square().sum()

    check_gradient(penalty, [model[0].raw_A, box[1]])


@every_activation
@pytest.mark.parametrize("scale", [1, 100])
def test_a_point_has_the_models_own_gradient(activation, scale):
    model, u = dense_model(activation), scale * randn(3, 3)
    model[0].solver = TIGHT
    low, _ = certify.output_bounds(model, u, u, "linear", solver=TIGHT)
    found, expected = (torch.autograd.grad(y.sum(), [*model.parameters()]) for y in (low, model(u)))
    torch.testing.assert_close(found, expected, rtol=1e-5, atol=1e-5)


@pytest.mark.filterwarnings("ignore:.*torch.jit.script")
@pytest.mark.parametrize("method", ["interval", "linear"])
def test_torch_func_agrees_with_autograd(method, monkeypatch):
    monkeypatch.setattr("torch_nemo.certify.bounds._CHUNK_VALUES", 10)
    model, u, direction = dense_model("tanh"), randn(2, 3), randn(2, 3)

    def loss(u):
        return certify.output_bounds(model, u - 0.2, u + 0.2, method, solver=TIGHT)[0].sum()

    expected = torch.autograd.functional.jacobian(loss, u)
    torch.testing.assert_close(torch.func.grad(loss)(u), expected)
    torch.testing.assert_close(torch.func.jvp(loss, (u,), (direction,))[1], (expected * direction).sum())
