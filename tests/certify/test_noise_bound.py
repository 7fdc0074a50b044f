"""The bound on what noise can do to a recurrent model, against attacks."""

import pytest
import torch
from rnn_reference import busy, run_by_formula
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


def block(width, **options):
    return Residual(busy(width, 3, oscillate=True, **options), nn.Linear(6, width), nn.GELU())


@pytest.mark.parametrize("seed", range(12))
def test_no_attack_beats_the_bound_for_even_steps(seed):
    torch.manual_seed(seed)
    activation = ("tanh", "identity", "sigmoid", nn.LeakyReLU(0.5))[seed % 4]
    dt = (0.3, 1.0, 7.0)[seed % 3]
    first = busy(2, 4, activation=activation, eta="learn", constraint=("diagonal", "projection")[seed % 2])
    between = (nn.SiLU(), nn.Tanh(), nn.SELU(), nemo.Equilibrium(4, 4), nn.BatchNorm1d(4))[seed % 5]
    nested = Residual(block(4, activation=activation), between, block(4, activation="identity"))
    stack = RNNStack(Normalize([1.0, 2.0], [0.5, 2.0]), first, nested, nn.Linear(4, 2)).double().eval()
    epsilon = torch.tensor([0.05, 0.2], dtype=torch.float64)
    for model in (first, stack.requires_grad_(seed < 6)):
        with torch.no_grad():
            bound, loose = noise_bound(model, epsilon, dt=dt), noise_bound(model, epsilon)
        assert (attacked(model, 2, epsilon, torch.full((150,), dt).double()) <= bound).all()
        assert (bound <= loose).all()
    assert (bound < 0.5 * loose).all()


@pytest.mark.parametrize("oscillate", [False, True])
def test_a_linear_stack_gets_the_sum_of_its_absolute_impulse_response(oscillate):
    first, second = (busy(2, 2 - oscillate, activation="identity", oscillate=oscillate) for _ in range(2))
    mix = nn.Linear(2, 2).double()
    pulses = torch.zeros(1500, 3, 2, dtype=torch.float64)
    pulses[0, :2] = torch.eye(2)
    inner = run_by_formula(first, pulses, dt=2.0)
    outputs = mix(inner + run_by_formula(second, inner, dt=2.0))
    exact = 0.1 * (outputs[:, :2] - outputs[:, 2:]).abs().sum((0, 1))
    bound = noise_bound(RNNStack(first, Residual(second), mix), 0.1, dt=2.0)
    assert (exact <= bound).all() and (bound <= 1.001 * exact).all()
    assert torch.autograd.grad(bound.sum(), first.log_tau)[0].abs().min() > 0


def test_the_remainders_cover_the_steepest_and_the_lowest_slopes():
    rnn = busy(2, 4, gamma=0.7, activation="relu")
    rnn.raw_A.data.abs_().diagonal().zero_()
    rnn.B.data.abs_()
    exact = torch.linalg.solve(torch.eye(4) - rnn.A, 0.1 * rnn.B.sum(1))
    torch.testing.assert_close(noise_bound(rnn, 0.1, dt=1.0), exact)
    # At an input of 0, one GELU is at its steepest and the other falls fastest.
    model = RNNStack(nn.Linear(1, 2), nn.GELU(), nn.Linear(2, 1))
    model[0].weight.data, model[0].bias.data = torch.ones(2, 1), torch.tensor([1, -1]) * 2**0.5
    model[2].weight.data = torch.tensor([[1.0, -1.0]])
    moved = model(torch.tensor([[0.0], [0.01]]))[0].diff(dim=0)
    assert moved < noise_bound(model, 0.01, dt=1.0) < 1.01 * moved


def two_lags(tau, other):
    """The difference of two lags of one input."""
    rnn = busy(1, 2, activation="identity")
    rnn.A, rnn.B.data, rnn.tau = torch.zeros(2, 2).double(), torch.ones(2, 1).double(), [tau, other]
    head = nn.Linear(2, 1).double()
    head.weight.data = torch.tensor([[1.0, -1.0]]).double()
    return RNNStack(rnn, head)


@pytest.mark.parametrize("tau", [1e3, 1e4, 1e6, 1e15])
def test_the_tail_of_a_very_slow_unit_counts(tau):
    # The step responses are furthest apart, by 1/4, at the time 2 τ log 2.
    assert 0.4999 < noise_bound(two_lags(tau, 2 * tau), 1.0, dt=1.0) < (0.501 if tau < 1e5 else 2.001)
    assert 1.9 < noise_bound(two_lags(1.0, tau), 1.0, dt=1.0) < 2.001


def test_rounding_counts_where_all_else_cancels():
    weights = ([[1.0], [2.0**-60], [1.0]], [[1.0, 1.0, -1.0]])  # In floats, 1 + 2⁻⁶⁰ − 1 can be 0.
    model = RNNStack(nn.Linear(1, 3), nn.Linear(3, 1)).double()
    for layer, weight in zip(model, weights, strict=True):
        layer.weight.data = torch.tensor(weight).double()
    assert 2.0**-60 <= noise_bound(model, 1.0, dt=1.0) < 1e-12


def test_extreme_weights_and_steps_fall_back_on_the_loose_bound():
    rnn = busy(2, 3, oscillate=True)
    rnn.omega, rnn.tau = [1e17, 1.0, 1e-17], [1e17, 1e-17, 1.0]
    for dt in (1e-300, 1.0, 1e300):
        assert (noise_bound(rnn, 0.1, dt=dt) <= noise_bound(rnn, 0.1)).all()
    assert not noise_bound(rnn, 0.0, dt=1.0).any()


def test_what_has_no_bound_is_refused():
    rnn = nemo.ContractingRNN(2, 3)
    with pytest.raises(ValueError, match="epsilon must be one or 2"):
        noise_bound(rnn, -1)
    with pytest.raises(ValueError, match="dt must be a positive number"):
        noise_bound(rnn, 1, dt=0)
    with pytest.raises(TypeError, match="noise_bound"):
        output_bounds(rnn, torch.zeros(1, 2), torch.ones(1, 2))
    with pytest.raises(TypeError, match="LayerNorm"):
        noise_bound(RNNStack(rnn, nn.LayerNorm(3)), 0.1)
