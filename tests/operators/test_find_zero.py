import math

import pytest
import torch
from reference import SOLVERS, assert_near, equilibrium, gradients, randn

import torch_nemo as nemo
from torch_nemo.operators import Affine, Function, Subdifferential, estimate_constants

both_norms = pytest.mark.parametrize("p", [1, math.inf])
I = torch.eye(5, dtype=torch.float64)
WEAK_SOLVERS = [name for name in SOLVERS if name not in ("cayley", "peaceman_rachford")]


def monotone_matrix(c, p, eta=None):
    M = I - nemo.project(2 * randn(5, 5), 1 - c, eta)
    return M.T if p == 1 else M


def laplacian(dtype=torch.float64):
    W = torch.rand(5, 5, dtype=dtype)
    return W.sum(1).diag() - W


@both_norms
def test_affine_works_out_its_constants(p):
    eta = randn(5).exp()
    M = monotone_matrix(0.3, p, eta)
    F, scale = Affine(M, p=p, eta=eta), eta if p == 1 else 1 / eta
    assert F.monotonicity == pytest.approx(0.3) and F.diag_lipschitz == M.diagonal().max()
    assert F.lipschitz == pytest.approx(torch.linalg.matrix_norm(scale[:, None] * M / scale, p).item())
    M *= 2
    assert F.monotonicity == pytest.approx(0.6)


@both_norms
@pytest.mark.parametrize("alpha", [0.01, 1.0, 30.0])
def test_resolvents_solve_their_equation(p, alpha):
    affine, x = Affine(monotone_matrix(0.2, p), randn(5), p), randn(2, 3, 5)
    curve = Function(torch.tanh, 0.0, 1.0, p)
    leaky, smooth = Subdifferential(torch.nn.LeakyReLU(0.1)), Subdifferential("elu")
    for F in (
        affine,
        curve,
        leaky,
        affine + affine,
        affine + curve,
        leaky + affine,
        curve + (affine + smooth),
    ):
        y = F.resolvent(x / 9, alpha)
        assert_near(y + alpha * F(y), x / 9, 1e-9)
        assert_near(F.reflected_resolvent(x / 9, alpha), 2 * y - x / 9, 1e-12)


def test_an_inner_resolvent_is_differentiable_even_where_it_starts_at_the_answer():
    x = torch.zeros(3, dtype=torch.float64, requires_grad=True)
    Function(torch.tanh, 0.0, 1.0).resolvent(x, 3.0).sum().backward()
    assert_near(x.grad, torch.full((3,), 0.25), 1e-9)


def test_false_constants_make_the_inner_solve_warn():
    with pytest.warns(nemo.ConvergenceWarning, match="inner solve"):
        Function(lambda x: 5 * x, 0.0, 1.0).resolvent(torch.ones(2), 1.0)


def test_sums_add_their_constants_and_need_one_norm():
    F, leaky = Affine(2 * I), Subdifferential(torch.nn.LeakyReLU(0.1))
    assert (leaky.monotonicity, leaky.lipschitz) == (0, pytest.approx(9))
    total = F + Function(torch.tanh, 0.5, 1.0) + leaky
    assert (total.monotonicity, total.diag_lipschitz) == (2.5, pytest.approx(12))
    for other in (Affine(I, p=1), Affine(I, eta=torch.arange(1.0, 6))):
        with pytest.raises(ValueError, match="share their norm"):
            F + other


@both_norms
def test_the_sampled_check_refutes_false_constants(p):
    M, points = monotone_matrix(0.3, p), randn(50, 5)
    L = M.diagonal().max().item()
    estimate = estimate_constants(Function(lambda x: x @ M.T + x.tanh(), 0.3, L + 1, p), points)
    assert estimate.consistent and 0.3 <= estimate.monotonicity < 0.5 and L < estimate.diag_lipschitz <= L + 1
    for c, diag_lipschitz in ((0.6, L + 1), (0.3, L)):
        F = Function(lambda x: x @ M.T + x.tanh(), c, diag_lipschitz, p)
        assert not estimate_constants(F, points).consistent


@both_norms
@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("second", [None, "affine", "leaky_relu", "tanh"])
def test_zero_and_gradients_match_a_dense_solve(p, solver, second):
    eta = randn(5).mul(0.3).exp()
    inputs = M, b = monotone_matrix(0.5, p, eta).requires_grad_(), randn(3, 5).requires_grad_()
    if second in (None, "affine"):
        N = monotone_matrix(0, p, eta) if second else 0 * I
        G, expected = second and Affine(N, None, p, eta), -torch.linalg.solve(M + N, b.T).T
    else:
        G, expected = Subdifferential(second), equilibrium(I - M, -b, second)
    solution = nemo.find_zero(Affine(M, b, p, eta), G, x0=randn(5), solver=solver)
    assert_near([solution.x, *gradients(solution.x, inputs)], [expected, *gradients(expected, inputs)], 1e-7)
    assert ((solution.x - expected).abs().amax(-1) <= solution.error_bound).all()
    assert solution.error_bound.max() < 1e-6 and solution.backward.converged.all()


@both_norms
@pytest.mark.parametrize("G", [None, "tanh", "function"])
def test_two_derivatives_in_what_a_function_closes_over(p, G):
    M = monotone_matrix(0.5, p)
    G = Function(torch.atan, 0.0, 1.0, p) if G == "function" else G and Subdifferential(G)

    def zero(b, gain):
        F = Function(lambda x: x @ M.T + (gain.sigmoid() * x).tanh() + b, 0.5, M.max().item() + 1, p)
        return nemo.find_zero(F, G, torch.zeros_like(b), nemo.Auto(tol=1e-13)).x

    inputs = randn(2, 5).requires_grad_(), randn(5).requires_grad_()
    assert torch.autograd.gradcheck(zero, inputs, fast_mode=True)
    assert torch.autograd.gradgradcheck(zero, inputs, fast_mode=True)


def test_what_has_no_derivative_says_so():
    b = randn(5).requires_grad_()
    x = nemo.find_zero(Function(lambda x: x + x.tanh() + b, 1, 2), x0=0 * b).x
    (slope,) = torch.autograd.grad(x.square().sum(), b, create_graph=True)
    (curvature,) = torch.autograd.grad(slope.sum(), b, create_graph=True)
    with pytest.raises(RuntimeError, match="first and second derivatives only"):
        torch.autograd.grad(curvature.sum(), b)
    with pytest.raises(RuntimeError, match=r"not with torch\.func"):
        torch.func.grad(lambda b: nemo.find_zero(Function(lambda x: x + b, 1, 1), x0=b).x.sum())(b)
    x = nemo.find_zero(Affine(laplacian().requires_grad_()), x0=randn(5)).x
    with pytest.raises(RuntimeError, match=r"weakly monotone.*no gradient"):
        x.sum().backward()


@pytest.mark.parametrize("solver", WEAK_SOLVERS)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_weakly_monotone_consensus_reaches_the_flows_limit(solver, dtype):
    L, x0 = laplacian(dtype), torch.rand(4, 5, dtype=dtype)
    solution = nemo.find_zero(Affine(L), x0=x0, solver=solver)
    assert_near(solution.x, x0.double() @ torch.matrix_exp(-30 * L.double()).T, 1e-3)
    assert solution.error_bound.isinf().all()


@pytest.mark.parametrize("solver", WEAK_SOLVERS)
@pytest.mark.parametrize("G", [None, Subdifferential("relu")])
def test_a_cycle_on_which_the_largest_step_never_settles(solver, G):
    F = Affine(I - I.roll(1, 0))
    assert_near(nemo.find_zero(F, G, 5 * I[0], solver).x, torch.ones(5), 1e-8)


def test_methods_without_a_guarantee_are_refused():
    F = Affine(laplacian())
    for solver, remedy in (("cayley", "ProximalPoint"), ("peaceman_rachford", "DouglasRachford")):
        with pytest.raises(ValueError, match=f"no guarantee.*weakly monotone.*Use {remedy}"):
            nemo.find_zero(F, x0=randn(5), solver=solver)
        assert nemo.find_zero(F, x0=randn(5), solver=nemo.KrasnoselskiiMann(solver)).converged
    with pytest.warns(nemo.ConvergenceWarning, match="outside the proved range"):
        nemo.find_zero(F, x0=randn(5), solver=nemo.ForwardStep(1 / F.diag_lipschitz))
    with pytest.raises(ValueError, match="no guarantee for a Subdifferential in ℓ1"):
        nemo.find_zero(Function(torch.tanh, 0, 1, p=1), Subdifferential("relu"), randn(5), "forward_step")


@pytest.mark.parametrize("solver", [nemo.Auto, nemo.ProximalPoint, nemo.Anderson])
def test_a_problem_with_no_zero_does_not_converge_by_drifting(solver):
    F = Affine(laplacian(torch.float32), torch.ones(5))
    with pytest.warns(nemo.ConvergenceWarning):
        assert not nemo.find_zero(F, x0=torch.zeros(5), solver=solver(max_iter=2000)).converged


@pytest.mark.parametrize("scale", [1e-8, 1e8])
@pytest.mark.parametrize("G", [None, Subdifferential("relu")])
def test_the_scale_of_an_operator_does_not_fool_the_stopping_rule(scale, G):
    M, x = monotone_matrix(1.0, math.inf).float(), torch.rand(5) + 1
    solution = nemo.find_zero(Affine(scale * M, -scale * M @ x), G, torch.ones(5))
    assert_near(solution.x, x, 1e-3)
    assert solution.error_bound < 0.01


def test_bad_problems_are_named():
    with pytest.raises(ValueError, match=r"not monotone.*p=inf.*-1"):
        nemo.find_zero(Affine(-I), x0=randn(5))
    with pytest.raises(TypeError, match="F must be an Affine, Function"):
        nemo.find_zero(torch.tanh, x0=randn(5))
    with pytest.raises(ValueError, match=r"x0 must have shape \(\*, 5\)"):
        nemo.find_zero(Affine(I), x0=randn(4))
    with pytest.raises(ValueError, match="diag_lipschitz must be finite, and at least the monotonicity"):
        Function(torch.tanh, 2.0, 1.0)
    with pytest.raises(ValueError, match=r"f\(x\) must have the shape of x"):
        nemo.find_zero(Function(lambda x: x.sum(-1), 1, 1), x0=randn(3, 5))


@pytest.mark.parametrize("name", ["softplus", "tanh", "sigmoid"])
@pytest.mark.parametrize("a", [1e-4, 1e-2])
def test_the_error_bound_allows_for_an_inexact_prox(name, a):
    G, A = Subdifferential(name), torch.tensor([[a]])
    b = -a * torch.logspace(-3, 1.2, 100)[:, None]
    solver = nemo.ForwardBackward(max_iter=15, on_failure="ignore")
    solution = nemo.find_zero(Affine(A, b), G, torch.zeros(1), solver)
    low, high = torch.full((2, 100, 1), 50.0).double() * torch.tensor([-1, 1]).view(2, 1, 1)
    for _ in range(70):  # bisect for the v with a φ(v) + b + v − φ(v) = 0
        v = (low + high) / 2
        above = (A.double() - 1) * G.activation(v) + b + v > 0
        low, high = low.where(above, v), v.where(above, high)
    assert ((solution.x - G.activation(v)).abs()[:, 0] <= solution.error_bound).all()
    assert solution.error_bound.median() < 2e-5 / a


@pytest.mark.parametrize("G", [None, Subdifferential("relu")])
def test_the_error_bound_allows_for_terms_that_cancel(G):
    one, huge = torch.ones(1, 1), torch.tensor([1e6])
    solution = nemo.find_zero(Affine(2 * one, huge) + Affine(-one, -huge), G, torch.tensor([0.01]))
    assert solution.x.abs() <= solution.error_bound
