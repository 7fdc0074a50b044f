"""The bound on what noise can do to a recurrent model, against attacks."""

import pytest
import torch
from rnn_reference import busy
from torch import nn

import torch_nemo as nemo
from torch_nemo.certify import lipschitz_bound, noise_bound, output_bounds
from torch_nemo.nn import Normalize, Residual, RNNStack


def attacked(model, features, epsilon, dt):
    """The largest move of each output, up or down, that gradient ascent on the noise finds."""
    outputs = model(torch.zeros(1, 1, features, dtype=torch.float64))[0].shape[-1]
    u = 0.3 * torch.randn(len(dt), 2 * outputs, features, dtype=torch.float64)
    dt, aims = dt[:, None].expand(u.shape[:2]), torch.cat([torch.eye(outputs), -torch.eye(outputs)])
    clean, noise = model(u, dt=dt)[0].detach(), torch.zeros_like(u, requires_grad=True)
    for _ in range(8):
        moved = model(u + noise, dt=dt)[0] - clean
        (slope,) = torch.autograd.grad((moved[-1] * aims).sum(), noise)
        noise.data = (noise + epsilon / 2 * slope.sign()).clamp(-epsilon, epsilon)
    return moved.abs().amax((0, 1))


@pytest.mark.parametrize("seed", range(12))
def test_no_attack_beats_the_bound(seed):
    torch.manual_seed(seed)
    activation = ("tanh", "identity", "sigmoid", "relu")[seed % 4]
    first = busy(2, 4, activation=activation, eta="learn", constraint=("diagonal", "projection")[seed % 2])
    block = Residual(busy(4, 3, activation=activation, oscillate=True), nn.Linear(6, 4), nn.GELU())
    stack = RNNStack(Normalize([1.0, 2.0], [0.5, 2.0]), first, block, nn.Linear(4, 2)).double()
    epsilon, dt = torch.tensor([0.05, 0.2], dtype=torch.float64), (2 * torch.randn(200)).exp()
    for model in (first, busy(2, 3, activation=activation, oscillate=True), stack):
        assert (attacked(model, 2, epsilon, dt) <= noise_bound(model, epsilon)).all()


def test_an_attack_reaches_the_bound_of_a_positive_system():
    rnn = busy(2, 4, gamma=0.7, activation="identity")
    rnn.raw_A.data.abs_().diagonal().neg_()
    rnn.B.data.abs_()
    exact = torch.linalg.solve(torch.eye(4) - rnn.A, 0.1 * rnn.B.sum(1))
    torch.testing.assert_close(noise_bound(rnn, 0.1), exact)
    torch.testing.assert_close(attacked(rnn, 2, 0.1, torch.full((500,), 5.0)), exact)
    torch.testing.assert_close(lipschitz_bound(nn.Sequential(rnn, nn.ReLU()), (2,)), 10 * exact.max())
    assert torch.autograd.grad(noise_bound(rnn, 0.1).sum(), rnn.raw_A)[0].any()


def test_what_has_no_bound_is_refused():
    rnn = nemo.ContractingRNN(2, 3)
    with pytest.raises(ValueError, match="epsilon must be one or 2"):
        noise_bound(rnn, -1)
    with pytest.raises(TypeError, match="noise_bound"):
        output_bounds(rnn, torch.zeros(1, 2), torch.ones(1, 2))
    with pytest.raises(TypeError, match="LayerNorm"):
        noise_bound(RNNStack(rnn, nn.LayerNorm(3)), 0.1)
