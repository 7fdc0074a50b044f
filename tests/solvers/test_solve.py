import dataclasses

import pytest
import torch
from reference import ACTIVATIONS, SOLVERS, STEPPED, assert_near, equilibrium, gradients, randn

import torch_nemo as nemo


def check(solver, activation, gamma=0.9):
    eta = randn(8).mul(0.7).exp()
    inputs = A, c = nemo.project(randn(8, 8), gamma, eta).requires_grad_(), randn(4, 8).requires_grad_()
    solution, expected = nemo.solve(A, c, activation, solver, eta), equilibrium(A, c, activation)
    assert solution.converged.all() and solution.backward is None
    assert_near([solution.x, *gradients(solution.x, inputs)], [expected, *gradients(expected, inputs)], 1e-7)
    assert solution.backward.converged.all() and solution.backward.iterations > 0
    assert ((solution.x - expected).abs().amax(-1) <= solution.error_bound + 1e-15).all()
    assert solution.error_bound.max() < 1e-6
    residual = solution.x - ACTIVATIONS[activation](solution.x @ A.T + c)
    assert torch.allclose(solution.residual, residual.abs().amax(-1), rtol=0, atol=1e-13)


@pytest.mark.parametrize("activation", ACTIVATIONS)
@pytest.mark.parametrize("solver", SOLVERS)
def test_every_solver_and_activation_matches_the_dense_reference(solver, activation):
    check(solver, activation)


@pytest.mark.parametrize("step", ["uniform", 0.1])
@pytest.mark.parametrize("solver", STEPPED)
def test_uniform_and_numeric_steps(solver, step):
    check(solver(step=step), "leaky_relu", gamma=-0.5)


@pytest.mark.parametrize("solver", [s for s in STEPPED if s is not nemo.ProximalPoint])
def test_a_step_outside_the_proved_range_warns(solver):
    with pytest.warns(nemo.ConvergenceWarning, match=r"step=0.6 is outside.*ends at 0.5"):
        nemo.solve(-torch.eye(2), torch.ones(2), solver=solver(step=0.6))


def test_a_tiny_step_does_not_look_like_convergence():
    with pytest.raises(nemo.ConvergenceError, match=r"forward solve with ForwardStep.*50 steps.*max_iter"):
        nemo.solve(
            -torch.eye(2), torch.ones(2), solver=nemo.ForwardStep(1e-9, max_iter=50, on_failure="raise")
        )


def test_tol_zero_runs_every_step():
    solution = nemo.solve(torch.zeros(3, 3), torch.ones(3), solver=nemo.Auto(tol=0, max_iter=37), trace=True)
    assert solution.iterations == 37 and solution.trace.shape == (37,) and solution.converged


def test_status_is_per_sample():
    c = torch.tensor([[1.0], [-1.0]])
    with pytest.warns(nemo.ConvergenceWarning, match="1 of 2 samples"):
        solution = nemo.solve(torch.tensor([[0.9]]), c, solver=nemo.ForwardStep(max_iter=3))
    assert solution.converged.tolist() == [False, True]


def test_weights_are_found_when_the_plain_norm_fails():
    A, c = torch.tensor([[0.0, 30.0], [0.02, 0.0]]).double(), randn(5, 2)
    solution = nemo.solve(A, c, "tanh")
    assert ((solution.x - equilibrium(A, c, "tanh")).abs().amax(-1) <= solution.error_bound).all()
    with pytest.raises(ValueError, match=r"eta must give μ\(A\) < 1; it gives 30"):
        nemo.solve(A, c, eta=torch.ones(2))


@pytest.mark.parametrize(
    "A", [[[0.0, -2.0], [2.0, 0.0]], [[2.0, 0.0], [0.0, -5.0]], [[1.0, 0.0], [0.0, 0.0]]]
)
def test_an_ill_posed_matrix_is_refused(A):
    with pytest.raises(ValueError, match=r"no eta gives μ\(A\) < 1. The least μ\(A\) over all eta is [12],"):
        nemo.solve(torch.tensor(A), torch.ones(2))


def test_the_error_bound_survives_later_changes_to_the_inputs():
    A, c = nemo.project(torch.randn(6, 6), 0.9), torch.randn(2, 6)
    first, second = nemo.solve(A, c), nemo.solve(A, c)
    expected = first.error_bound
    for tensor in (A, c, second.x):
        tensor.add_(1)
    assert torch.equal(second.error_bound, expected)


@pytest.mark.parametrize("solver", SOLVERS)
def test_an_equilibrium_at_zero_is_reached_from_a_warm_start(solver):
    solution = nemo.solve(
        nemo.project(torch.randn(6, 6), 0.9), torch.zeros(6), "tanh", solver, x0=torch.ones(6)
    )
    assert solution.x.abs().max() < 1e-5


def test_the_factorisation_is_reused_in_the_backward_solve(monkeypatch):
    calls, invert = [], torch.linalg.inv_ex
    monkeypatch.setattr(torch.linalg, "inv_ex", lambda M: calls.append(1) or invert(M))
    c = torch.randn(3, 6, requires_grad=True)
    nemo.solve(nemo.project(torch.randn(6, 6), 0.9), c, solver="peaceman_rachford").x.sum().backward()
    assert len(calls) == 1


@pytest.mark.parametrize("eta", [None, torch.ones(3)])
def test_an_exported_solve_still_checks_its_matrix(eta):
    class Solve(torch.nn.Module):
        def forward(self, A, c):
            return nemo.solve(A, c, eta=eta).x

    A, c = nemo.project(torch.randn(3, 3), 0.9), torch.randn(2, 3)
    exported = torch.export.export(Solve(), (0 * A, c), strict=False).module()
    assert_near(exported(A, c), equilibrium(A, c), 1e-3)
    with pytest.raises(ValueError, match="not well posed"):
        exported(torch.ones(3, 3), c)


def test_a_users_solver_is_only_its_step():
    class Damped(nemo.Solver):
        def update(self, problem, x):
            return x - 0.2 * problem.residual(x)

    check(Damped(), "tanh")
    check(nemo.Anderson(Damped()), "relu")


def test_solvers_are_immutable_and_check_their_options():
    with pytest.raises(dataclasses.FrozenInstanceError):
        nemo.Auto().tol = 1.0
    for options, message in [
        ({"tol": -1}, "tol must be.*-1"),
        ({"max_iter": 0}, "max_iter must be.*0"),
        ({"on_failure": "stop"}, "on_failure must be one of 'warn'.*'stop'"),
        ({"step": "big"}, "step must be 'per_unit'.*'big'"),
        ({"step": 0.0}, "step must be.*0.0"),
    ]:
        with pytest.raises(ValueError, match=message):
            nemo.ForwardBackward(**options)
