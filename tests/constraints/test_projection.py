import math

import numpy as np
import pytest
import torch
from reference import assert_near, randn
from scipy.optimize import minimize

import torch_nemo as nemo


def quadratic_program(T, gamma, eta):
    """Each row by SLSQP, with its entries split into positive and negative parts."""
    n, rows = len(T), []
    for i, t in enumerate(T.numpy()):
        w = (eta / eta[i]).numpy()
        normal = np.concatenate([w, np.where(np.arange(n) == i, -1.0, w)])
        found = minimize(
            lambda z, t=t: ((z[:n] - z[n:] - t) ** 2).sum() / 2,
            np.zeros(2 * n),
            jac=lambda z, t=t: np.concatenate([z[:n] - z[n:] - t, t - z[:n] + z[n:]]),
            bounds=[(0, None)] * (2 * n),
            constraints={
                "type": "ineq",
                "fun": lambda z, a=normal: gamma - a @ z,
                "jac": lambda z, a=normal: -a,
            },
            method="SLSQP",
            options={"ftol": 1e-15, "maxiter": 500},
        )
        rows.append(found.x[:n] - found.x[n:])
    return torch.tensor(np.array(rows))


@pytest.mark.parametrize("gamma", [0.95, 0.0, -2.0])
@pytest.mark.parametrize("weighted", [False, True])
def test_projection_solves_the_quadratic_program(gamma, weighted):
    T, eta = randn(7, 7), randn(7).mul(0.5 * weighted).exp()
    assert_near(nemo.project(T, gamma, eta if weighted else None), quadratic_program(T, gamma, eta), 1e-6)


def test_a_feasible_matrix_is_unchanged_and_so_is_its_gradient():
    A = (torch.randn(6, 6) / 20).triu().requires_grad_()
    projected, g = nemo.project(A, 0.9), torch.randn(6, 6)
    assert torch.equal(projected, A)
    assert torch.equal(torch.autograd.grad(projected, A, g)[0], g)


def test_derivatives_match_finite_differences():
    inputs = randn(5, 5).requires_grad_(), randn(5).exp().requires_grad_()
    assert torch.autograd.gradcheck(lambda T, eta: nemo.project(T, 0.5, eta), inputs, check_forward_ad=True)
    assert torch.autograd.gradgradcheck(lambda T, eta: nemo.project(T, 0.5, eta), inputs)


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float32, torch.float64])
@pytest.mark.parametrize("scale", [1e-3, 1.0, 1e2, 1e4])
@pytest.mark.parametrize("gamma", [0.999, -1.0])
def test_the_rounded_result_is_feasible(dtype, scale, gamma):
    for eta in (None, torch.randn(80).exp().to(dtype)):
        A = nemo.project((scale * torch.randn(80, 80)).to(dtype), gamma, eta)
        weights = np.ones(80) if eta is None else eta.double().numpy()
        rows = np.abs(A.double().numpy()) * weights / weights[:, None]
        np.fill_diagonal(rows, A.diagonal().double().numpy())
        assert A.dtype == dtype and rows.sum(1).max() <= gamma


@pytest.mark.parametrize("bad", [math.nan, math.inf])
def test_a_non_finite_row_stays_so_and_leaves_the_others(bad):
    T = torch.randn(5, 5)
    expected = nemo.project(T, 0.5)
    T[0, 3] = bad
    A = nemo.project(T, 0.5)
    assert A[0, 0].isnan() and torch.equal(A[1:], expected[1:])


def test_vmap_projects_each_matrix():
    T = randn(3, 4, 4)
    expected = torch.stack([nemo.project(t, 0.3) for t in T])
    assert_near(torch.vmap(lambda t: nemo.project(t, 0.3))(T), expected, 1e-14)


@pytest.mark.parametrize("p", [1, 2, math.inf])
def test_log_norm_is_the_limit_that_defines_it(p):
    A, h = randn(6, 6), 1e-7
    eta = None if p == 2 else randn(6).exp()
    scale = torch.ones(6, dtype=torch.float64) if eta is None else eta if p == 1 else 1 / eta
    step = scale[:, None] * (torch.eye(6) + h * A) / scale
    assert nemo.log_norm(A, p, eta).item() == pytest.approx(
        (torch.linalg.matrix_norm(step, p).item() - 1) / h, abs=1e-5
    )


def test_weighted_norms():
    x, eta = torch.tensor([[3.0, -4.0], [0.0, 1.0]]), torch.tensor([1.0, 2.0])
    assert nemo.norm(x).tolist() == [4, 1]
    assert nemo.norm(x, eta=eta).tolist() == [3, 0.5]
    assert nemo.norm(x, 1, eta).tolist() == [11, 2]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: nemo.project(torch.ones(2, 3), 0.5), r"A must be a square.*\(2, 3\)"),
        (lambda: nemo.project(torch.ones(2, 2), math.nan), "gamma must be.*nan"),
        (lambda: nemo.project(torch.ones(2, 2), 0.5, torch.tensor([1.0, 0.0])), r"eta\[1\] = 0"),
        (lambda: nemo.log_norm(torch.ones(2, 2), 3), "p must be one of 1, 2, inf; got 3"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
