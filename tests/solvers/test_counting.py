"""True step counts, solvers whose state is not x, and counting a solve's arithmetic."""

from dataclasses import dataclass, replace
from types import SimpleNamespace
from typing import NamedTuple

import pytest
import torch
from reference import assert_near, gradients, layer_output, randn
from torch.utils.flop_counter import FlopCounterMode

import torch_nemo as nemo

both_backends = pytest.mark.parametrize("backend", ["auto", "torch"])


@both_backends
@pytest.mark.parametrize("method", [nemo.ForwardStep, nemo.ForwardBackward, nemo.PeacemanRachford, nemo.Auto])
@pytest.mark.parametrize("batch", [1, 128, 256])
@pytest.mark.parametrize("tol", [1e-2, 1e-6])
def test_checking_each_step_gives_the_least_count(backend, method, batch, tol):
    layer, u = (
        nemo.Equilibrium(20, 100, 0.5, solver=method(tol=tol, check_every=1)).double(),
        randn(batch, 20),
    )
    with nemo.backend(backend):
        solution = layer.solve(u)
        layer.solver = method(tol=0, max_iter=solution.iterations - 1, check_every=1, on_failure="ignore")
        before = layer(u)
    limit = min(tol, 0.8 * 0.01 * 0.5)
    for x, passes in ((solution.x, True), (before, False)):
        residual = x - (x @ layer.A.T + u @ layer.B.T + layer.b).relu()
        assert (residual.abs().amax(1) <= limit * x.amax(1)).all() == passes


@pytest.mark.parametrize("method", [nemo.ForwardStep, nemo.ForwardBackward, nemo.PeacemanRachford])
def test_the_back_ends_count_alike_in_both_directions(method):
    A, c = nemo.project(randn(30, 30).abs() / 5, 0.9), randn(40, 30).requires_grad_()
    counts = []
    for backend in ("auto", "torch"):
        with nemo.backend(backend):
            solution = nemo.solve(A, c, solver=method(tol=1e-6, check_every=1))
        solution.x.square().sum().backward()
        counts.append((solution.iterations, solution.backward.iterations))
    assert counts[0] == counts[1] and min(counts[0]) > 6


@both_backends
@pytest.mark.parametrize(
    "solver", [nemo.Auto(), nemo.ForwardBackward(), nemo.Anderson(), nemo.Broyden()], ids=repr
)
def test_checks_come_at_the_multiples_and_a_solved_start_takes_no_step(backend, solver):
    A, c = nemo.project(randn(30, 30).abs() / 5, 0.99), randn(4, 30).abs()
    with nemo.backend(backend):
        solution = nemo.solve(A, c, solver=replace(solver, check_every=7))
        assert solution.iterations % 7 == 0 and solution.error_bound.max() < 1e-5
        assert nemo.solve(A, -c, solver=replace(solver, check_every=1)).iterations == 0


def test_check_every_is_checked_and_a_wrapper_takes_it_over():
    with pytest.raises(ValueError, match="check_every must be an integer of at least 1; got 0"):
        nemo.ForwardStep(check_every=0)
    assert nemo.Anderson(nemo.ForwardStep(check_every=3)).check_every == 3


class Pair(NamedTuple):
    x: torch.Tensor
    previous: torch.Tensor


@dataclass(frozen=True)
class Counted:
    x: torch.Tensor
    previous: torch.Tensor
    count: torch.Tensor
    size: torch.Tensor


#: How each form of state is made from x and the x before it, and how it gives them back.
FORMS = {
    "tuple": (lambda *both: both, tuple),
    "named": (Pair, tuple),
    "dict": (lambda x, y: {"x": x, "more": [y, 3]}, lambda state: (state["x"], state["more"][0])),
    "dataclass": (
        lambda x, y: Counted(x, y, torch.tensor(1), x.sum(-1)),
        lambda state: (state.x, state.previous),
    ),
    "namespace": (lambda x, y: SimpleNamespace(x=x, y=y), lambda state: (state.x, state.y)),
    "stacked": (lambda *both: torch.stack(both), tuple),
}


@dataclass(frozen=True)
class HeavyBall(nemo.Solver):
    form: str = "tuple"

    def start(self, problem, x0, warm):
        pack, unpack = FORMS[self.form]

        def update(state):
            x, previous = unpack(state)
            return pack(x - 0.6 * problem.residual(x) + 0.1 * (x - previous), x)

        return nemo.solvers.Iteration(pack(x0, x0), update, read=lambda state: unpack(state)[0])


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("wrap", [lambda solver: solver, nemo.Anderson, nemo.KrasnoselskiiMann])
def test_a_state_of_any_form(form, wrap):
    layer, u = nemo.Equilibrium(3, 8, solver=wrap(HeavyBall(form, check_every=1))).double(), randn(64, 3)
    inputs, x, expected = list(layer.parameters()), layer(u), layer_output(layer, u)
    assert_near([x, *gradients(x, inputs)], [expected, *gradients(expected, inputs)], 1e-8)


@pytest.mark.parametrize("wrap", [lambda solver: solver, nemo.Anderson])
def test_such_a_state_on_a_convolution_a_graph_and_a_cell_of_two_parts(wrap):
    solver = wrap(HeavyBall(tol=1e-6))
    assert nemo.EquilibriumConv2d(1, 3, solver=solver).solve(torch.randn(5, 1, 4, 4)).converged.all()
    graph = nemo.EquilibriumGraphConv(2, 3, gamma=0.9, solver=solver)
    edges, batch = torch.tensor([[0, 1, 2], [1, 0, 3]]), torch.tensor([0, 0, 1, 1])
    assert graph.solve(torch.randn(4, 2), edges, batch=batch).converged.all()
    zeros = torch.zeros(4, 2), torch.zeros(4, 3)
    found = nemo.fixed_point(lambda z: (z[0] / 2 + 1, z[1] / 4 + 3), zeros, solver).x
    assert_near(found, [zeros[0] + 2, zeros[1] + 4], 1e-5)


def test_a_sample_that_has_passed_keeps_its_answer_whatever_the_state():
    A, c = torch.diag(torch.tensor([0.1, 0.95])), torch.eye(2)
    together, alone = (nemo.solve(A, c[:k], solver=HeavyBall(check_every=1)) for k in (2, 1))
    assert torch.equal(together.x[0], alone.x[0]) and together.iterations > 3 * alone.iterations


def test_a_state_that_is_no_tensor_needs_read():
    with pytest.raises(TypeError, match="a state that is a tuple needs read"):
        nemo.solvers.Iteration((torch.ones(1),), lambda state: state)


@pytest.mark.parametrize("batch", [4, 64])
def test_a_flop_counter_counts_the_solve(batch):
    solver = nemo.ForwardBackward(tol=0, max_iter=10, on_failure="ignore")
    layer = nemo.Equilibrium(16, 256, solver=solver)
    layer.raw_A.data.normal_()
    with FlopCounterMode(display=False) as counter:
        layer(torch.randn(batch, 16))
    assert counter.get_total_flops() == 2 * batch * 256 * (16 + 10 * 256)
