"""The paper's results, and those of docs/theory.md that go past it."""

import math

import pytest
import torch
from reference import ACTIVATIONS, STEPPED, assert_near, equilibrium, randn
from torch import nn

import torch_nemo as nemo
from torch_nemo.activations.builtin import Linearised
from torch_nemo.operators import Affine, Function, Problem, Subdifferential

N = 6
I = torch.eye(N, dtype=torch.float64)
both_norms = pytest.mark.parametrize("p", [1, math.inf])


def instance(gamma):
    eta = randn(N).mul(0.5).exp()
    return nemo.project(randn(N, N), gamma, eta), eta


def curved(c, p):
    """A nonlinear operator with monotonicity c."""
    A, eta = instance(1 - c)
    M = (I - A).T if p == 1 else I - A
    return Function(lambda x: x @ M.T + x.tanh(), c, M.diagonal().max().item() + 1, p, eta)


def stretch(T, p, eta):
    """The largest ratio of distances after and before T, over near and far pairs of points."""
    x = 3 * randn(400, N)
    y = x + randn(400, N).sign() * (eta if p == math.inf else I[torch.arange(400) % N]) * randn(400, 1).exp()
    return (nemo.norm(T(x) - T(y), p, eta) / nemo.norm(x - y, p, eta)).max().item()


def test_the_two_by_two_example():
    F, E = Affine(torch.tensor([[2.0, -2.0], [1.0, 1.0]]).double()), torch.eye(2).double()
    assert F.monotonicity == 0
    assert_near(F.resolvent(E, 2.0).T, torch.tensor([[3.0, 4], [-2, 5]]).double() / 23, 1e-14)
    for alpha, constants in ((1.0, [1 / 2, 1]), (2.0, [7 / 23, 25 / 23])):
        maps = F.resolvent(E, alpha), F.reflected_resolvent(E, alpha)
        assert [Affine(T.T).lipschitz for T in maps] == pytest.approx(constants)


def test_the_rotation_is_monotone_only_in_the_euclidean_norm():
    R = torch.tensor([[0.0, 1.0], [-1.0, 0.0]]).double()
    assert nemo.log_norm(-R, 2) == 0
    for p in (1, math.inf):
        with pytest.raises(ValueError, match="not monotone"):
            nemo.find_zero(Affine(R, p=p), x0=R[0])
    vouched = Function(lambda x: x @ R.T, 0.0, 1.0)
    for alpha in (0.01, 0.5):
        solver = nemo.ForwardStep(alpha, max_iter=20, on_failure="ignore")
        x = nemo.find_zero(vouched, x0=R[0], solver=solver).x
        assert x.norm().item() == pytest.approx((1 + alpha**2) ** 10)


@both_norms
def test_the_table_of_steps_and_rates(p):
    F = curved(0.25, p)
    L, kappa = F.diag_lipschitz, F.diag_lipschitz / 0.25
    for solver, expected in [
        (nemo.ForwardStep(), (1 / L, 1 / L, 1 - 1 / kappa)),
        (nemo.Cayley(), (1 / L, 1 / L, (kappa - 1) / (kappa + 1))),
        (nemo.ProximalPoint(8.0), (8, math.inf, 1 / 3)),
        (nemo.ForwardStep(2 / L), (2 / L, 1 / L, math.inf)),
    ]:
        found = solver.guarantee(F)
        assert (found.step, found.max_step, found.factor) == pytest.approx(expected)
    G = Function(lambda x: 20 * x.tanh(), 0.0, 20.0, p, F.eta)
    assert nemo.PeacemanRachford().guarantee(F, G).max_step == 1 / 20
    assert nemo.ForwardBackward().guarantee(F, G).max_step == 1 / L


@pytest.mark.parametrize("gamma", [0.9, -1.0])
def test_the_steps_and_rates_of_a_network(gamma):
    A, eta = instance(gamma)
    F, G = Affine(I - A, eta=eta), Subdifferential(nn.LeakyReLU(0.1))
    d = A.diagonal()
    r = (A.abs() @ eta / eta) - d.abs()
    mu, alpha, rho = (d + r).max(), 1 / (1 - d.min()), (r / (1 - d)).max()
    forward = 1 / (1 - torch.minimum(d, 0.1 * d))
    for solver, factor in [
        (nemo.ForwardStep("uniform"), 1 - forward.min() * (1 - max(mu, 0.1 * mu))),
        (nemo.ForwardBackward("uniform"), 1 - alpha * (1 - mu)),
        (nemo.PeacemanRachford("uniform"), (1 - alpha * (1 - mu)) / (1 + alpha * (1 - mu))),
        (nemo.ForwardStep(), (1 - forward * (1 - torch.maximum(d + r, 0.1 * (d + r)))).max()),
        (nemo.ForwardBackward(), rho),
        (nemo.PeacemanRachford(), rho / (2 - rho)),
    ]:
        assert solver.guarantee(F, G).factor == pytest.approx(factor.item())
    assert rho <= 1 - alpha * (1 - mu) + 1e-12


@both_norms
def test_the_inverse_is_lipschitz_with_one_over_c(p):
    F = curved(0.25, p)

    def inverse(y):
        shifted = Function(lambda x: F(x) - y, 0.25, F.diag_lipschitz, p, F.eta)
        return nemo.find_zero(shifted, x0=torch.zeros_like(y)).x

    assert stretch(inverse, p, F.eta) <= 4 + 1e-6


@both_norms
@pytest.mark.parametrize("alpha", [0.05, 1.0, 5.0])
def test_the_resolvent_is_averaged(p, alpha):
    F = curved(0.0, p)
    theta = alpha * F.diag_lipschitz / (1 + alpha * F.diag_lipschitz)
    assert stretch(lambda x: x + (F.resolvent(x, alpha) - x) / theta, p, F.eta) <= 1 + 1e-9


def test_the_papers_range_of_averaging_fails():
    """With L = 1 and a step of 3 it would allow θ = 1/4, where the map stretches by 2."""
    x = torch.ones(1)
    assert (x + (Affine(torch.eye(1)).resolvent(x, 3.0) - x) / 0.25).abs() == 2


@pytest.mark.parametrize("theta", [0.1, 0.5, 0.9])
def test_averaging_has_residuals_of_order_one_over_root_k(theta):
    E = torch.eye(60).double()  # a cyclic shift is nonexpansive, and its fixed points are the constants
    solver = nemo.KrasnoselskiiMann("forward_backward", theta, tol=0, max_iter=300, on_failure="ignore")
    x0 = (torch.arange(60) < 30).double()
    trace = nemo.find_zero(Affine(E - E.roll(1, 0)), x0=x0, solver=solver, trace=True).trace
    bound = 2 * 0.5 / (torch.arange(1, 301) * math.pi * theta * (1 - theta)).sqrt()
    assert (trace <= bound).all() and (trace[:100] > bound[:100] / 4).all()


@pytest.mark.parametrize("gamma", [0.8, -1.0])
def test_the_continuous_time_network_contracts_at_its_rate(gamma):
    (A, eta), c, phi, h = instance(gamma), randn(N), nn.LeakyReLU(0.1), 0.01

    def flow(x):
        def field(x):
            return phi(x @ A.T + c) - x

        for _ in range(200):
            x = x + h * field(x + h / 2 * field(x))
        return x

    rate = 1 - phi(nemo.log_norm(A, eta=eta)).item()
    assert stretch(flow, math.inf, eta) <= math.exp(-2 * rate) * 1.001
    assert nemo.ForwardStep(h).guarantee(Affine(I - A, -c, eta=eta), Subdifferential(phi)).factor == (
        pytest.approx(1 - h * rate)
    )


@pytest.mark.parametrize("activation", ["relu", "leaky_relu", "sigmoid", "identity"])
@pytest.mark.parametrize("step", ["per_unit", "uniform"])
@pytest.mark.parametrize("method", [*STEPPED, nemo.AveragedForwardBackward])
def test_no_step_stretches_more_than_the_proved_factor(method, step, activation):
    for gamma in (0.95, 0.2, -2.0):
        A, eta = instance(gamma)
        F, G, solver = Affine(I - A, randn(N), eta=eta), Subdifferential(activation), method(step)
        update = solver.start(Problem(F, G), 0 * eta, False).update
        assert stretch(update, math.inf, eta) <= solver.guarantee(F, G).factor + 1e-9 < 1


@both_norms
@pytest.mark.parametrize("method", STEPPED)
def test_the_factors_hold_for_nonlinear_sums(method, p):
    F = curved(0.3, p)
    G = Function(lambda x: 0.1 * x + 4 * x.atan(), 0.1, 4.1, p, F.eta)
    update = method().start(Problem(F, G), 0 * F.eta, False).update
    assert stretch(update, p, F.eta) <= method().guarantee(F, G).factor + 1e-9 < 1


@both_norms
@pytest.mark.parametrize("activation", ACTIVATIONS)
def test_an_activations_reflection_is_nonexpansive_for_every_step(activation, p):
    G, eta = Subdifferential(activation), randn(N).exp()
    for alpha in (0.01, 1.0, 50.0, randn(N).mul(2).exp()):
        assert stretch(lambda x, alpha=alpha: G.reflected_resolvent(x, alpha), p, eta) <= 1 + 1e-9


@pytest.mark.parametrize("method", [nemo.ForwardBackward, nemo.PeacemanRachford, nemo.DouglasRachford])
def test_the_adjoint_contracts_in_the_step_weighted_dual_norm(method):
    A, eta = instance(0.9)
    F = Affine((I - A).T, randn(N), p=1, eta=eta)
    G = Subdifferential.of(Linearised(nemo.activations.Tanh(), torch.rand(N).double()))
    proved = method().guarantee(F, G)
    assert proved.factor == pytest.approx(method().guarantee(Affine(I - A, eta=eta), G).factor)
    update = method().start(Problem(F, G), 0 * eta, False).update
    assert stretch(update, 1, eta / proved.step) <= proved.factor + 1e-9


def test_the_adjoint_forward_step_contracts_in_its_pre_activation():
    (A, eta), J, g = instance(0.9), torch.rand(N).double(), randn(N)
    G = Subdifferential.of(Linearised(nemo.activations.Tanh(), J))
    proved = nemo.ForwardStep().guarantee(Affine(I - A, eta=eta), G)
    update = nemo.ForwardStep().start(Problem(Affine((I - A).T, -g, 1, eta), G), 0 * g, False).update
    assert stretch(lambda v: update(J * v) / J, 1, eta / proved.step) <= proved.factor + 1e-9


@pytest.mark.parametrize("activation", ACTIVATIONS)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_error_bound_holds_wherever_a_solve_stops(activation, dtype):
    for gamma in (0.99, 0.3, -3.0):
        A, eta, c = (t.to(dtype) for t in (*instance(gamma), 3 * randn(20, N)))
        exact = equilibrium(A, c, activation)
        for steps in (1, 4, 30):
            solver = nemo.ForwardStep("uniform", max_iter=steps, on_failure="ignore")
            solution = nemo.solve(A, c, activation, solver, eta)
            assert ((solution.x - exact).abs().amax(-1) <= solution.error_bound).all()


def test_the_error_bound_is_attained():
    solver = nemo.ForwardStep(max_iter=5, on_failure="ignore")
    solution = nemo.solve(0.9 * I.roll(1, 0), torch.ones(N).double(), solver=solver)
    assert solution.error_bound.item() == pytest.approx(10 * 0.9**5)
