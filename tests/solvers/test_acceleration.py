import pytest
import torch
from reference import SOLVERS, assert_near, equilibrium, gradients, randn

import torch_nemo as nemo
from torch_nemo.maps import dense
from torch_nemo.solvers.anderson import Accelerated


def slow_problem(n=30):
    return nemo.project(randn(n, n).abs() / n**0.5, 0.99), randn(4, n).abs()


@pytest.mark.parametrize("inner", [name for name in SOLVERS if name not in ("anderson", "broyden")])
def test_anderson_wraps_any_solver_and_cuts_its_steps(inner):
    inputs = A, c = [t.requires_grad_() for t in slow_problem()]
    solution, expected = nemo.solve(A, c, solver=nemo.Anderson(inner)), equilibrium(A, c)
    assert_near([solution.x, *gradients(solution.x, inputs)], [expected, *gradients(expected, inputs)], 1e-7)
    assert max(solution.iterations, solution.backward.iterations) < 150


@nemo.backend("torch")
def test_auto_accelerates_only_a_slow_problem():
    A, c = slow_problem()
    assert 20 * nemo.solve(A, c).iterations < nemo.solve(A, c, solver="forward_backward").iterations
    assert torch.equal(nemo.solve(A / 4, c).x, nemo.solve(A / 4, c, solver="forward_backward").x)


def test_auto_sees_a_slow_oscillation():
    A, c = -0.9999 * torch.eye(2).double().flip(0), torch.tensor([1.0, 1.0]).double()
    solution = nemo.solve(A, c, "identity")
    assert solution.iterations < 100
    assert_near(solution.x, c / 1.9999, 1e-8)


def test_the_safeguard_undoes_harmful_extrapolations(monkeypatch):
    def wild(self, past):
        return self.state + 1e3 * randn(*self.state.shape) * ~self._envelope_of(past).trusted

    monkeypatch.setattr(Accelerated, "_extrapolate", wild)
    A, c = nemo.project(randn(8, 8), 0.9), randn(4, 8)
    plain, accelerated = (nemo.solve(A, c, solver=s, trace=True) for s in ("forward_backward", "anderson"))
    assert_near(accelerated.x, plain.x, 1e-8)
    assert accelerated.iterations <= 2 * plain.iterations


def test_a_singular_history_is_harmless():
    """In one dimension, or once converged, every past step is parallel to the others or zero."""
    solver = nemo.Anderson("forward_step", tol=0, max_iter=60)
    solution = nemo.solve(torch.tensor([[0.99]]), torch.tensor([[1.0], [0.0], [-1.0]]), solver=solver)
    assert_near(solution.x, torch.tensor([[100.0], [0], [0]]), 1e-4)


def test_a_wrapper_takes_the_wrapped_solvers_options():
    solver = nemo.Anderson(nemo.ForwardStep(tol=1e-7, max_iter=9), max_iter=20)
    assert (solver.tol, solver.max_iter) == (1e-7, 20)


def test_truncated_gradients_go_from_jacobian_free_to_exact():
    A, c = nemo.project(randn(8, 8), 0.5), randn(4, 8).requires_grad_()
    x = equilibrium(A, c, "tanh")

    def gradient(steps):
        return gradients(nemo.solve(A, c, "tanh", backward_solver=nemo.Truncated(steps)).x, c)[0]

    assert_near(gradient(0), gradients((x.detach() @ A.T + c).tanh(), c)[0], 1e-8)
    (exact,) = gradients(x, c)
    errors = [(gradient(steps) - exact).abs().max() for steps in (0, 3, 10, 100)]
    assert errors == sorted(errors, reverse=True) and errors[-1] < 1e-8
    with pytest.raises(ValueError, match="it is a backward_solver"):
        nemo.solve(A, c, solver=nemo.Truncated(3))


@pytest.mark.parametrize("solver", SOLVERS)
@nemo.backend("torch")
def test_sparse_products_give_the_dense_answer(solver, monkeypatch):
    built, build = [], dense.sparse_products
    monkeypatch.setattr(dense, "sparse_products", lambda *args: built.append(1) or build(*args))
    A = nemo.project(torch.randn(160, 160), 0.5)
    A[3], A[:, 5], A[-1] = 0, 0, 0
    inputs = A, c = A.requires_grad_(), torch.randn(128, 160).requires_grad_()
    x, expected = (nemo.solve(A.to(t), c.to(t), "tanh", solver).x for t in (torch.float32, torch.float64))
    assert_near([x, *gradients(x, inputs)], [expected, *gradients(expected, inputs)], 1e-3)
    assert len(built) == 2 and x.is_contiguous()


@pytest.mark.parametrize("spoiled", range(4, 14))
def test_a_mix_that_gives_nan_is_undone_whether_or_not_a_check_sees_it(spoiled):
    W, u = torch.randn(32, 32, dtype=torch.float64) / 8, torch.randn(6, 32, dtype=torch.float64)
    evaluations = 0

    def cell(z):
        nonlocal evaluations
        evaluations += 1
        image = z @ W + u
        if evaluations == spoiled:
            image[2] = torch.nan
        return image

    with torch.no_grad():
        found = nemo.fixed_point(cell, torch.zeros_like(u), nemo.Anderson(tol=1e-9))
    assert found.converged.all()
    assert torch.allclose(found.x, torch.linalg.solve(torch.eye(32) - W, u, left=False), atol=1e-6)
