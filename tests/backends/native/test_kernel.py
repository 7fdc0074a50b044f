"""The kernel against independent answers, on ragged shapes and every instruction set that runs here."""

import pytest
import torch
from reference import ACTIVATIONS, assert_near, equilibrium, gradients, layer_output, randn
from torch import nn

import torch_nemo as nemo
from torch_nemo.backends.native import library

pytestmark = pytest.mark.skipif(library.kernel is None, reason="the kernel was not built")
both_dtypes = pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
TIGHT = {torch.float32: 1e-6, torch.float64: 1e-13}


@pytest.fixture(params=library.INSTRUCTION_SETS[: library.machine.instruction_set + 1], autouse=True)
def instruction_set(request, monkeypatch):
    monkeypatch.setattr(library.machine, "instruction_set", library.INSTRUCTION_SETS.index(request.param))
    with nemo.backend("native"):
        yield


def check(layer, u, x0=None):
    layer.solver = nemo.Auto(tol=TIGHT[u.dtype])
    inputs = [u.requires_grad_(), *layer.parameters()]
    solution = layer.solve(u, x0)
    found = [solution.x, *gradients(solution.x, inputs)]
    assert solution.backend == solution.backward.backend == "native"
    with nemo.backend("torch"):  # so that the constraint's gradient is independent too
        expected = layer_output(layer, u)
    assert_near(found, [expected, *gradients(expected, inputs)], 500 * TIGHT[u.dtype])


@both_dtypes
@pytest.mark.parametrize(
    ("n", "batch"), [(1, 1), (2, 3), (7, 2), (15, 33), (16, 32), (17, 17), (67, 5), (131, 70)]
)
def test_ragged_matrices(n, batch, dtype):
    layer = nemo.Equilibrium(3, n, 0.8, dtype=dtype)
    layer.raw_A.data.normal_()
    check(layer, torch.randn(batch, 3, dtype=dtype), torch.randn(n) if n % 2 else None)


@both_dtypes
@pytest.mark.parametrize("circular", [False, True])
@pytest.mark.parametrize(
    ("n", "space", "taps", "batch"),
    [(3, (5,), 3, 1), (2, (1, 2), 5, 4), (17, (2, 3), (3, 1), 34), (2, (3, 1, 2), 3, 2), (5, (4, 3), 1, 3)],
)
def test_ragged_convolutions(n, space, taps, batch, circular, dtype):
    kind = getattr(nemo, f"EquilibriumConv{len(space)}d")
    layer = kind(2, n, taps, padding_mode="circular" if circular else "zeros", gamma=0.8, dtype=dtype)
    check(layer, torch.randn(batch, 2, *space, dtype=dtype), torch.ones(()) if circular else None)


@both_dtypes
@pytest.mark.parametrize("batch", [1, 19])
@pytest.mark.parametrize(
    "phi", [*ACTIVATIONS, nn.ELU(0.3), nn.Softplus(3), nn.LeakyReLU(0.4), nn.Hardtanh(0.1, 2)], ids=str
)
def test_every_activation(phi, batch, dtype):
    layer = nemo.Equilibrium(3, 9, 0.7, phi, dtype=dtype)
    layer.raw_A.data.normal_()
    check(layer, 2 * torch.randn(batch, 3, dtype=dtype))
    sizes = torch.cat([torch.logspace(-12, 3, 300), torch.linspace(0, 30, 300)]).to(dtype)
    v = torch.stack([sizes, -sizes]).view(-1, 1)
    found, expected = nemo.solve(v.new_zeros(1, 1), v, phi).x, nemo.activations.resolve(phi)(v.double())
    info = torch.finfo(dtype)  # beta * v is rounded before the exponential
    assert ((found - expected).abs() <= (6 + 3 * v.abs()) * info.eps * expected.abs() + 4 * info.tiny).all()


@both_dtypes
@pytest.mark.parametrize("constraint", ["projection", "diagonal"])
@pytest.mark.parametrize("eta", [None, "learn", "fixed"])
@pytest.mark.parametrize("scale", [0, 0.01, 0.1, 3])
def test_constraints_match_those_in_torch_operations(constraint, eta, scale, dtype):
    eta = torch.randn(11).exp() if eta == "fixed" else eta
    layer = nemo.EquilibriumConv1d(1, 11, gamma=0.9, constraint=constraint, eta=eta, dtype=dtype)
    inputs = [p for name, p in layer.named_parameters() if name in ("raw_A", "log_eta")]
    for parameter in inputs:
        parameter.data.normal_(std=min(scale, 0.5) if parameter.dim() == 1 else scale)
    found = [layer.A, *gradients(layer.A, inputs)]
    assert layer.log_norm() <= 0.9
    with nemo.backend("torch"):
        assert_near(found, [layer.A, *gradients(layer.A, inputs)], 10 * TIGHT[dtype])


def test_the_zeros_of_a_feasible_row_still_get_their_gradient():
    layer = nemo.Equilibrium(3, 170, dtype=torch.float64)
    layer.raw_A.data.normal_()[5] = 0
    check(layer, randn(4, 3))


@both_dtypes
@pytest.mark.parametrize("space", [(), (3, 2)])
@pytest.mark.parametrize("batch", [1, 35])
def test_interval_bounds_and_their_gradients_match_the_torch_loop(space, batch, dtype):
    layer = (nemo.EquilibriumConv2d if space else nemo.Equilibrium)(2, 5, eta="learn", dtype=dtype)
    u, inputs = torch.randn(batch, 2, *space, dtype=dtype), list(layer.parameters())

    def bounds():
        box = torch.stack(nemo.certify.output_bounds(layer, u, u + 0.1))
        return [box, *gradients(box, inputs)]

    found = bounds()
    with nemo.backend("torch"):
        assert_near(found, bounds(), max(1e-7, 10 * TIGHT[dtype]))


@both_dtypes
@pytest.mark.parametrize("batch", [1, 37])
def test_a_slow_problem_is_accelerated(batch, dtype):
    A, c = nemo.project(randn(30, 30).abs() / 5, 0.99).to(dtype), randn(batch, 30).abs().to(dtype)
    solution = nemo.solve(A, c.requires_grad_())
    solution.x.sum().backward()
    assert max(solution.iterations, solution.backward.iterations) < 80
    assert ((solution.x - equilibrium(A, c)).abs().amax(1) <= solution.error_bound).all()


@both_dtypes
@pytest.mark.parametrize("aggr", ["symmetric", ["min", "mean", "max"]], ids=str)
@pytest.mark.parametrize(("n", "nodes"), [(1, 9), (3, 2500), (5, 30), (9, 1), (16, 40), (37, 1100), (70, 20)])
def test_ragged_graphs_match_the_torch_loop(n, nodes, aggr, dtype):
    solver = nemo.Auto(tol=TIGHT[dtype])
    layer = nemo.EquilibriumGraphConv(2, n, aggr, 2, 0.5, "identity", solver, dtype=dtype)
    edge_index, weights = torch.randint(nodes, (2, 2 * nodes)), torch.rand(2 * nodes, dtype=dtype)
    u, attr = torch.randn(nodes, 2, dtype=dtype).requires_grad_(), torch.randn(2 * nodes, 2, dtype=dtype)

    def results():
        x = layer(u, edge_index, weights, attr)
        (slope,) = gradients(x, u, create_graph=True)
        return [x, slope, *gradients(slope, u)]

    found = results()
    with nemo.backend("torch"):
        assert_near(found, results(), 1000 * TIGHT[dtype])
