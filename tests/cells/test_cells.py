"""Ordinary modules in a cell, against unrolled backpropagation in float64."""

import copy
import gc
import math

import pytest
import torch
from reference import assert_near, gradients, randn
from torch import nn
from torch.func import functional_call, grad, hessian, jacrev, jvp, vmap
from torch.nn.utils import parametrizations, parametrize
from torch.utils.checkpoint import checkpoint

import torch_nemo as nemo

both_solvers = pytest.mark.parametrize("solver", ["anderson", "broyden"])


class Cell(nn.Module):
    def __init__(self, *modules, gain=0.4):
        super().__init__()
        self.body, self.gain, self.calls = nn.Sequential(*modules or [nn.Linear(4, 4)]).double(), gain, 0

    def forward(self, z, u):
        self.calls += 1
        return self.gain * self.body(z + u).tanh()


def unrolled(f, z, steps=80):
    """Every step draws the random numbers that the first did."""
    state = torch.get_rng_state()
    for _ in range(steps):
        torch.set_rng_state(state)
        z = f(z)
    return z


def problem(*shape):
    u = randn(*shape or (3, 4)).requires_grad_()
    return u, torch.zeros_like(u)


def agree(found, expected, inputs, tolerance=1e-7):
    assert_near([found, *gradients(found, inputs)], [expected, *gradients(expected, inputs)], tolerance)


def test_a_cell_that_caches_on_its_first_call_has_its_gradient():
    cell, (u, z0) = Cell(parametrizations.weight_norm(nn.Linear(4, 4))), problem()
    with parametrize.cached():
        z = nemo.DeepEquilibrium(cell)(u, z0)
    agree(z, unrolled(lambda z: cell(z, u), z0), [u, *cell.parameters()])


@both_solvers
def test_a_transformer_keeps_its_masks_and_advances_the_generator_once(solver):
    block, (u, z0) = nn.TransformerEncoderLayer(8, 2, 16, batch_first=True).double(), problem(2, 5, 8)
    mask = torch.ones(5, 5).triu(1).bool()
    deq = nemo.DeepEquilibrium(lambda z, u, mask: 0.3 * block(z + 3 * u, mask), solver)
    torch.manual_seed(1)
    z, after = deq(u, z0, mask=mask), torch.get_rng_state()
    assert not torch.allclose(z, deq(u, z0, mask=mask))
    torch.manual_seed(1)
    expected = unrolled(lambda z: deq.cell(z, u, mask), z0)
    assert torch.equal(after, torch.get_rng_state())
    agree(z, expected, [u, *block.parameters()])


@both_solvers
@pytest.mark.parametrize("closure", [False, True])
@pytest.mark.parametrize("momentum", [0.1, None])
def test_batch_norm_updates_once_at_the_equilibrium(solver, closure, momentum):
    cell, (u, z0) = (
        Cell(nn.Linear(4, 4, bias=False), nn.BatchNorm1d(4, momentum=momentum), gain=0.2),
        problem(16, 4),
    )
    once, holder = copy.deepcopy(cell), {"cells": [cell]}
    if closure:
        z = nemo.fixed_point(lambda z: holder["cells"][0](z, u), z0, solver).x
    else:
        z = nemo.DeepEquilibrium(cell, solver).solve(u, z0, iterates=(1,)).x
    once(z, u)
    assert_near(list(cell.buffers()), list(once.buffers()), 1e-8)
    agree(z[:3], unrolled(lambda z: cell(z, u), z0)[:3], [u, *cell.parameters()])


@pytest.mark.parametrize("cached", [False, True])
@pytest.mark.parametrize("norm", [parametrizations.spectral_norm, nn.utils.spectral_norm])
def test_spectral_norm_takes_one_power_step(norm, cached):
    def make():
        torch.manual_seed(0)
        cell = Cell(norm(nn.Linear(4, 4)), gain=0.3)
        next(p for p in cell.parameters() if p.dim() == 2).data.add_(0.2 * randn(4, 4))
        return cell

    cell, once, (u, z0) = make(), make(), problem()
    with parametrize.cached() if cached else torch.enable_grad():
        z = nemo.DeepEquilibrium(cell)(u, z0)
    once(z0, u)
    assert_near(list(cell.buffers()), list(once.buffers()), 1e-12)
    expected = unrolled(lambda z: once.eval()(z, u), z0)
    assert_near(
        [z, *gradients(z, [u, *cell.parameters()])],
        [expected, *gradients(expected, [u, *once.parameters()])],
        1e-7,
    )


@pytest.mark.parametrize("solver", ["anderson", "broyden", "forward_step"])
def test_each_part_of_a_state_meets_the_tolerance_against_its_own_size(solver):
    rates = torch.linspace(0.9, 0.99, 12)
    solution = nemo.fixed_point(
        lambda z: (0.1 * z[0] + 1e5, rates * z[1] + 1), (torch.zeros(2, 3), torch.zeros(2, 12)), solver
    )
    assert_near(solution.x[1], (1 / (1 - rates)).expand(2, 12), 0.02)
    assert "shape=[(2, 3), (2, 12)]" in repr(solution)


@both_solvers
def test_nested_and_complex_states_of_unequal_lengths(solver):
    u = torch.randn(5, 2, dtype=torch.complex128, requires_grad=True)

    def f(z):
        (edges,) = z["edges"]
        return {
            "edges": [z["nodes"][:3].abs().cos() / 3],
            "nodes": 0.5j * z["nodes"].conj() + u + edges.mean(),
        }

    z0 = {"nodes": torch.zeros_like(u), "edges": [torch.zeros(3, 2).double()]}
    solution = nemo.fixed_point(f, z0, solver)
    assert solution.converged.shape == ()
    found, expected = (torch.view_as_real(z["nodes"]) for z in (solution.x, unrolled(f, z0)))
    assert_near(found, expected, 1e-8)
    torch.testing.assert_close(gradients(found, u), gradients(expected, u))


def test_a_complex_cell_needs_a_complex_start():
    deq = nemo.DeepEquilibrium(lambda z, u: 0.5j * z + u)
    assert abs(deq(1, torch.zeros(1, dtype=torch.complex64)) - (0.8 + 0.4j)) < 1e-3
    with pytest.raises(TypeError, match="make z0 complex"):
        deq(1, torch.zeros(1))


def test_a_cell_that_mixes_its_first_dimension():
    linear, neighbours, (u, z0) = nn.Linear(8, 8), torch.randint(300, (300, 4)), problem(300, 8)
    u, z0 = u.detach().float().requires_grad_(), z0.float()

    def cell(z, u):
        return (linear(z[neighbours].mean(1)) + u).tanh()

    deq = nemo.DeepEquilibrium(cell, batched=False)
    agree(deq(u, z0)[:15], unrolled(lambda z: cell(z, u), z0)[:15], [u], 1e-3)
    assert deq.last_backward.iterations < 15
    deq.batched = True
    with pytest.warns(nemo.ConvergenceWarning, match="batched=False"):
        deq(u, z0)[:15].sum().backward()
    assert deq.last_backward.iterations < 200


def test_losses_that_are_kept_hold_no_states():
    cell, (u, z0) = Cell(), problem(37, 4)

    def states():
        return sum(type(thing) is torch.Tensor and thing.shape == (37, 4) for thing in gc.get_objects())

    deq, losses, counts = nemo.DeepEquilibrium(cell), [], []
    for _ in range(4):
        losses.append(deq(u, z0).sum())
        losses[-1].backward()
        counts.append(states())
    assert counts[0] == counts[-1] <= 3  # u, its gradient and z0


def test_a_weight_changed_before_the_backward_pass_is_an_error():
    cell, (u, z0) = Cell(), problem()
    z = nemo.DeepEquilibrium(cell)(u, z0)
    with torch.no_grad():
        cell.body[0].weight.add_(1)
    with pytest.raises(RuntimeError, match="modified by an inplace operation"):
        z.sum().backward()


def test_hvp_and_vectorised_jacobians():
    cell, (u, z0), functional = Cell(), problem(2, 4), torch.autograd.functional
    ours, theirs = (
        (lambda u: nemo.DeepEquilibrium(cell)(u, z0)),
        (lambda u: unrolled(lambda z: cell(z, u), z0)),
    )
    assert_near(functional.jacobian(ours, u, vectorize=True), functional.jacobian(theirs, u), 1e-7)
    v = randn(2, 4)
    assert_near(*(functional.hvp(lambda u, f=f: f(u).square().sum(), u, v)[1] for f in (ours, theirs)), 1e-7)


@both_solvers
def test_torch_func(solver):
    cell, (u, z0) = Cell(), problem(2, 4)
    deq, direction = nemo.DeepEquilibrium(cell, solver), randn(2, 4)
    weights = dict(deq.named_parameters())

    def theirs(u):
        return unrolled(lambda z: cell(z, u), torch.zeros_like(u), 40)

    for ours in (
        lambda u: deq(u, torch.zeros_like(u)),
        lambda u: nemo.fixed_point(cell, torch.zeros_like(u), u=u).x,
    ):
        assert_near(vmap(ours)(u), theirs(u), 1e-8)
        assert_near(jacrev(ours)(u), jacrev(theirs)(u), 1e-7)
        assert_near(jvp(ours, (u,), (direction,)), jvp(theirs, (u,), (direction,)), 1e-7)
    assert_near(*(hessian(lambda u, f=f: f(u).square().sum())(u[0]) for f in (ours, theirs)), 1e-7)
    found = vmap(grad(lambda weights, u: functional_call(deq, weights, (u, z0[0])).sum()), (None, 0))(
        weights, u
    )
    assert_near(
        [value[1] for value in found.values()],
        torch.autograd.grad(theirs(u[1]).sum(), list(weights.values())),
        1e-7,
    )


def test_torch_func_with_dropout():
    cell, (u, z0) = Cell(nn.Linear(4, 4), nn.Dropout(0.3)), problem()
    deq = nemo.DeepEquilibrium(cell)
    torch.manual_seed(1)
    found, after = grad(lambda u: deq(u, z0).sum())(u), torch.get_rng_state()
    torch.manual_seed(1)
    assert_near([found], torch.autograd.grad(unrolled(lambda z: cell(z, u), z0).sum(), u), 1e-7)
    assert torch.equal(after, torch.get_rng_state())
    with pytest.raises(RuntimeError, match="randomness='same'"):
        vmap(lambda u: deq(u, z0[0]), randomness="different")(u)


@pytest.mark.parametrize("transform", [grad, vmap, lambda f: lambda u: jvp(f, (u,), (u,))])
def test_torch_func_refuses_a_tensor_in_a_closure(transform):
    with pytest.raises(RuntimeError, match="takes one from its closure"):
        transform(lambda u: nemo.fixed_point(lambda z: z / 2 + u, torch.zeros(3)).x.sum())(torch.ones(3))


def test_a_cell_that_calls_torch_func():
    u, z0 = problem()
    f = lambda z: z - grad(lambda z: (z.cosh() - u * z).sum())(z) / 4  # noqa: E731
    agree(nemo.fixed_point(f, z0).x, u.asinh(), [u])


@pytest.mark.filterwarnings("ignore:The .grad attribute of a Tensor")  # which the compiler itself reads
@pytest.mark.parametrize("whole", [False, True])
def test_compiling(whole):
    torch.compiler.reset()
    body, (u, z0) = nn.Sequential(nn.Linear(4, 4), nn.LayerNorm(4)).double(), problem()

    def cell(z, u):
        return body(z + 3 * u) / 4

    if whole:
        deq = torch.compile(nemo.DeepEquilibrium(cell), backend="aot_eager")
    else:
        deq = nemo.DeepEquilibrium(torch.compile(cell, backend="aot_eager"))
    agree(deq(u, z0), unrolled(lambda z: cell(z, u), z0), [u, *body.parameters()])


def test_a_checkpoint_solves_again_once():
    cell, (u, z0) = Cell(nn.Linear(4, 4), nn.Dropout(0.2)), problem()
    torch.manual_seed(1)
    z, inputs = checkpoint(nemo.DeepEquilibrium(cell), u, z0, use_reentrant=False), [u, *cell.parameters()]
    forward, found = cell.calls, gradients(z, inputs)
    assert cell.calls <= 2 * forward
    torch.manual_seed(1)
    assert_near(found, gradients(unrolled(lambda z: cell(z, u), z0), inputs), 1e-7)


@pytest.mark.parametrize("solver", ["anderson", "broyden", "auto"])
def test_a_step_takes_one_evaluation(solver):
    cell, (u, z0) = Cell(gain=1), problem()
    assert nemo.DeepEquilibrium(cell, solver).solve(u, z0).iterations + 1 == cell.calls


def test_iterates_are_the_states_with_one_steps_gradient():
    cell, (u, z0) = Cell(), problem()
    solution = nemo.DeepEquilibrium(cell, nemo.ForwardStep(step=1.0)).solve(u, z0, iterates=(4, 2, 999))
    for steps, iterate in zip((4, 2, 80), solution.iterates, strict=True):
        state = unrolled(lambda z: cell(z, u), z0, steps).detach()
        found, expected = (torch.autograd.grad(z.sum(), u)[0] for z in (iterate, cell(state, u)))
        assert_near([iterate, found], [state, expected], 1e-8)


def test_the_jacobian_penalty_and_its_gradient():
    rates, (u, z0) = torch.linspace(0.1, 0.8, 4).double().requires_grad_(), problem()

    def f(z):  # its Jacobian is diagonal, so one probe is exact
        return (rates * z + u).tanh()

    z = unrolled(f, z0, 200)
    agree(nemo.fixed_point(f, z0).jacobian_penalty(), (rates * (1 - z.square())).square().mean(), [u, rates])
    W = randn(4, 4) / 5
    with torch.no_grad():
        solution = nemo.fixed_point(lambda z: z @ W + u, z0)
        assert_near(solution.jacobian_penalty(probes=500), W.square().sum() / 4, 0.1)
        W.add_(1)
        with pytest.raises(RuntimeError, match="have changed since the solve"):
            solution.jacobian_penalty()


@pytest.mark.parametrize("solver", ["anderson", "broyden", "forward_step"])
@pytest.mark.parametrize("f", [lambda z, u: z + u * (2 + z.sin()), lambda z, u: z + u * (z * z + 1)])
def test_a_solve_that_gets_nowhere_ends_early_with_its_best_iterates(solver, f):
    u = torch.tensor([[1.0], [0.7], [0.0]])
    with pytest.warns(nemo.ConvergenceWarning, match="2 of 3 samples stopped making progress.*try"):
        solution = nemo.fixed_point(f, torch.ones(3, 1), solver, trace=True, u=u)
    assert solution.iterations < 200 and solution.converged.tolist() == [False, False, True]
    assert (solution.residual <= solution.trace.nan_to_num(math.inf).amin(0)).all()
    assert_near(solution.residual, (f(solution.x, u) - solution.x).abs()[:, 0], 1e-6)


def test_broyden_solves_a_linear_problem_quickly_and_survives_degenerate_steps():
    A, c = torch.linalg.qr(randn(4, 4)).Q * 0.95, torch.cat([randn(2, 4), torch.zeros(1, 4)])
    expected = torch.linalg.solve(torch.eye(4) - A, c, left=False)
    assert nemo.fixed_point(lambda z: z @ A + c, 0 * c, "broyden").iterations <= 20
    for solver in (nemo.Broyden(tol=0, max_iter=60, on_failure="ignore"), nemo.Broyden(memory=1)):
        assert_near(nemo.fixed_point(lambda z: z @ A + c, 0 * c, solver).x, expected, 1e-7)
