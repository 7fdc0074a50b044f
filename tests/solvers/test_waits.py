"""What the PyTorch loop asks of a device."""

import pytest
import torch

import torch_nemo as nemo
from benchmarks.counts import counting
from benchmarks.meters import Watch
from examples.gated_layer import GatedEquilibrium
from torch_nemo.constraints import Bound, Constraint, Projection

FIXED = {"tol": 0, "on_failure": "ignore"}
SOLVERS = [
    nemo.Auto(max_iter=40, **FIXED),
    nemo.ForwardStep(step="uniform", max_iter=8, **FIXED),
    nemo.ForwardBackward(step=0.5, max_iter=8, **FIXED),
    nemo.PeacemanRachford(max_iter=8, **FIXED),
    nemo.Anderson(max_iter=8, **FIXED),
    nemo.Broyden(max_iter=8, **FIXED),
]


@pytest.fixture(autouse=True)
def no_kernel():
    with nemo.backend("torch"):
        yield


def training_step(layer, u):
    with counting() as counts:
        layer(u).square().sum().backward()
    return counts


def test_a_training_step_takes_few_operations_and_one_wait_for_each_solve():
    counts = training_step(nemo.Equilibrium(50, 200), torch.randn(32, 50))
    assert counts.operations <= 140 and counts.waits == 2


@pytest.mark.parametrize("solver", SOLVERS, ids=lambda solver: type(solver).__name__)
@pytest.mark.parametrize("activation", ["relu", "tanh"])
@pytest.mark.parametrize(
    "options", [{}, {"eta": "learn"}, {"gamma": 0.9999}, {"constraint": "diagonal"}], ids=str
)
def test_fixed_steps_read_nothing_and_run_the_same_operations_on_any_values(solver, activation, options):
    if isinstance(solver, nemo.ForwardBackward | nemo.PeacemanRachford) and activation == "tanh":
        activation = "leaky_relu"  # The prox of tanh is an inner solve.
    layer = nemo.Equilibrium(5, 20, activation=activation, solver=solver, **options)
    sequences = []
    for scale in (1, 100, 0, torch.nan):
        layer.raw_A.data *= scale
        layer.zero_grad()
        sequences.append([])
        with Watch(lambda function, *unused: sequences[-1].append(function)):
            assert training_step(layer, scale * torch.randn(4, 5)).waits == 0
    assert all(sequence == sequences[0] for sequence in sequences)
    with torch.no_grad(), counting() as counts:
        layer(torch.randn(4, 5))
    assert counts.waits == 0


def test_a_map_with_no_constraint_is_checked_at_one_read():
    layer = GatedEquilibrium(5, 20)
    layer.solver = SOLVERS[0]
    assert training_step(layer, torch.randn(4, 5)).waits == 1
    with pytest.raises(ValueError, match="not well posed"):
        nemo.solve(2 * torch.eye(3), torch.ones(3), solver=SOLVERS[0])


@pytest.mark.parametrize(("steps", "converged"), [(3, False), (200, True)])
def test_after_fixed_steps_converged_and_the_bounds_are_true(steps, converged):
    A, c = nemo.project(torch.rand(30, 30), 0.95), torch.rand(8, 30, requires_grad=True)
    solver = nemo.Auto(max_iter=steps, **FIXED)
    solution = nemo.solve(A, c, activation="identity", solver=solver, trace=True)
    solution.x.sum().backward()
    inverse = torch.linalg.inv(torch.eye(30) - A.double())
    assert ((solution.x - c.double() @ inverse.T).abs().amax(1) <= solution.error_bound).all()
    assert ((c.grad - inverse.sum(0)).abs().sum(1) <= solution.backward.error_bound).all()
    assert (solution.converged == converged).all() and len(solution.trace) == solution.iterations == steps


def test_weights_too_large_for_float32_are_solved_in_float64_or_flagged():
    layer = nemo.Equilibrium(2, 2, activation="identity", bias=False)
    layer.A, u = torch.tensor([[-3e4, 3e4], [0.0, 0.5]]), torch.randn(4, 2)
    exact = torch.linalg.solve(torch.eye(2) - layer.A.double(), layer.B.double() @ u.double().T).T
    torch.testing.assert_close(layer(u).double(), exact, rtol=1e-2, atol=0)
    layer.solver = SOLVERS[0]
    assert not layer.solve(u).converged.any()


@pytest.mark.parametrize("shape", [(1, 1), (40, 40), (300, 300), (6, 3, 3, 3)], ids=str)
@pytest.mark.parametrize("gamma", [-1.0, 0.0, 0.9])
@pytest.mark.parametrize("scale", [1e-3, 0.3, 1e4])
def test_the_quick_projection_is_the_general_one(shape, gamma, scale):
    raw, g = (scale * torch.randn(shape)).requires_grad_(), torch.randn(shape)
    quick = Projection().apply(raw, Bound(gamma))
    general = Constraint.apply(Projection(), raw, Bound(gamma))
    assert "Project" in quick.grad_fn.name() and nemo.norms.row_measures(quick).max() <= gamma
    torch.testing.assert_close(quick, general, rtol=1e-6, atol=1e-7 * scale)
    torch.testing.assert_close(*(torch.autograd.grad(A, raw, g)[0] for A in (quick, general)))
