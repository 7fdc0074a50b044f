"""What `converged` promises, on states of 100,000 entries and more, against closed forms.

Each problem is x = rate · (an average of x) + c, with weights that add up to 1 in every row. A constant c
then gives x = c / (1 − rate) everywhere, and the gradient in a bias is the loss's total weight over 1 − rate.
"""

import pytest
import torch
from reference import assert_near
from torch import nn

import torch_nemo as nemo

BACKENDS = ["native", "torch"]


def averaging_graph_layer(rate, aggr="mean", **options):
    layer = nemo.EquilibriumGraphConv(1, 1, aggr, gamma=rate, **options)
    layer.raw_A.data.zero_(), layer.raw_W.data.fill_(rate), layer.B.data.fill_(1)
    if layer.b is not None:
        layer.b.data.zero_()
    return layer


def averaging_convolution(kind, rate, **options):
    layer = kind(1, 1, padding_mode="circular", gamma=rate, **options)
    layer.raw_A.data.fill_(rate / layer.raw_A.numel()), layer.B.data.fill_(1 / layer.B.numel())
    layer.b.data.zero_()
    return layer


def random_edges(nodes, degree=5):
    return torch.stack([torch.randint(nodes, (degree * nodes,)), torch.arange(nodes).repeat(degree)])


def path(nodes):
    return torch.stack([torch.arange(nodes - 1), torch.arange(1, nodes)])


def loss_weights(like, entries):
    """Positive weights that add up to 1 in each sample, on so many of its entries."""
    weights = torch.zeros_like(like).flatten(1)
    for row in weights:
        row[torch.randperm(len(row))[:entries]] = torch.rand(min(entries, len(row))) + 0.1
    return (weights / weights.sum(1, keepdim=True)).view_as(like)


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize(
    ("entries", "rate", "tol"), [(1, 0.99, None), (60, 0.99, 1e-2), (10**5, 0.999, None), (1, 0.99999, None)]
)
def test_a_large_graph(backend, entries, rate, tol):
    layer = averaging_graph_layer(rate, solver=nemo.Auto(tol=tol))
    with nemo.backend(backend):
        x = layer(torch.ones(10**5, 1), random_edges(10**5))
        (x * loss_weights(x[None], entries)).sum().backward()
    gain = 1 / (1 - layer.W.item())
    assert_near([x, layer.b.grad], [torch.full_like(x, gain), torch.tensor([gain])], 0.01)
    assert abs(layer.b.grad.item() - gain) <= layer.last_backward.error_bound.item()


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize(
    ("kind", "shape", "entries"),
    [
        (nemo.EquilibriumConv1d, (1, 1, 100_000), 10**5),
        (nemo.EquilibriumConv2d, (4, 1, 161, 161), 1),
        (nemo.EquilibriumConv3d, (1, 1, 25, 25, 25), 1),
    ],
)
def test_a_large_convolution(backend, kind, shape, entries):
    layer, u = averaging_convolution(kind, 0.99), torch.ones(shape, requires_grad=True)
    with nemo.backend(backend):
        x = layer(u)
        (x * loss_weights(x, entries)).sum().backward()
    errors = (u.grad.double().flatten(1).sum(1) - 1 / (1 - layer.A.double().sum())).abs()
    assert_near(x, torch.full_like(x, 100), 0.01)
    assert (errors <= layer.last_backward.error_bound).all() and layer.last_backward.error_bound.max() <= 1.1


@pytest.mark.parametrize("seed", range(6))
def test_easy_graphs_beside_hard_ones(seed):
    """Graphs of 3 to 50,000 nodes, with signals from 1e-6 to 1e6. One with no edges is solved in a step."""
    torch.manual_seed(seed)
    rate, sizes = [0.9, 0.99, 0.999][seed % 3], torch.tensor([50_000, 3, 50_000, 100, 1000])
    layer, batch = averaging_graph_layer(rate), torch.arange(5).repeat_interleave(sizes)
    firsts, joined = sizes.cumsum(0) - sizes, torch.tensor([True, True, False, True, True])
    edges = [
        random_edges(int(size)) + first for size, first in zip(sizes[joined], firsts[joined], strict=True)
    ]
    scales, pulls = 10 ** (12 * torch.rand(2, 5) - 6)
    spreads = [
        loss_weights(torch.ones(1, size), [1, 10**5][(seed + k) % 2])[0] for k, size in enumerate(sizes)
    ]
    u = scales[batch, None].requires_grad_()
    with nemo.backend(BACKENDS[seed % 2]):
        x = layer(u, torch.cat(edges, 1), batch=batch)[:, 0]
        (x * torch.cat(spreads) * pulls[batch]).sum().backward()
    gains = torch.where(joined, 1 / (1 - layer.W.item()), 1.0).double()
    errors = (gains.new_zeros(5).index_add(0, batch, u.grad[:, 0].double()) - gains * pulls).abs()
    assert (x / (gains * scales)[batch] - 1).abs().max() <= 0.01
    assert (errors <= 0.01 * gains * pulls).all() and (errors <= layer.last_backward.error_bound).all()


@pytest.mark.parametrize("solver", ["anderson", "broyden", "auto"])
def test_a_large_cell(solver):
    """The first cell spreads a gradient thinly, and the second its own state."""
    b, spike = torch.tensor(1.0, requires_grad=True), torch.zeros(10**5).index_fill(0, torch.tensor(0), 1)
    nemo.fixed_point(lambda z: 0.99 * z.mean() + b + 0 * z, 0 * spike, solver).x[0].backward()
    total = nemo.fixed_point(lambda z: 0.99 * z.mean() + spike, 0 * spike, solver).x.sum()
    assert b.grad.item() == pytest.approx(100, rel=0.01) and total.item() == pytest.approx(100, rel=0.01)


@pytest.mark.parametrize("backend", BACKENDS)
def test_rounding_is_no_excuse_where_gamma_is_near_one(backend):
    layer = averaging_graph_layer(0.99999, "max", bias=False, solver=nemo.Auto(on_failure="ignore"))
    u, w = torch.zeros(3000, 1).index_fill(0, torch.tensor(0), 1), layer.W.item()
    with nemo.backend(backend), torch.no_grad():
        solution = layer.solve(u, torch.cat([path(3000), path(3000).flip(0)], 1))
    assert not solution.converged or solution.x[0].item() == pytest.approx(1 / (1 - w * w), rel=0.01)


@pytest.mark.parametrize("runtime", [*BACKENDS, "frozen"])
@pytest.mark.parametrize("rate", [0.999, 0.99999])
def test_a_slow_mode_that_is_small_beside_a_fast_one(runtime, rate):
    """From the first step, the second unit's residual is 1e-6 of the state, and its error up to a tenth."""
    A, c = torch.tensor([[0, 0, 0], [0, 0, rate], [0, rate, 0]]), torch.tensor([[1], [1e-6], [1e-6]])
    layer, u = nemo.Equilibrium.from_weights(A, c, gamma=rate), torch.ones(1, 1)
    expected = torch.linalg.solve(torch.eye(3) - layer.A.double(), c.double()).T
    if runtime == "frozen":
        frozen = nemo.deploy.freeze(layer)
        frozen.model._max_iter = 300  # enough to be fooled
        x, converged = frozen.with_status(u)
        assert converged.item() == (rate == 0.999)
    else:
        with nemo.backend(runtime):
            x = layer(u)
    assert x.isnan().all() or (x - expected).abs().max() <= 0.01


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("seed", range(3))
def test_a_batch_of_grids_does_not_stall(backend, seed):
    torch.manual_seed(seed)
    cells = torch.arange(3200).view(32, 10, 10)
    pairs = [(cells[:, 1:], cells[:, :-1]), (cells[..., 1:], cells[..., :-1])]
    edges = torch.cat([torch.stack(pair).flatten(1) for pair in pairs], 1)
    edges = edges[:, torch.rand(edges.shape[1]) < 0.6]
    solver = nemo.Auto(tol=1e-2, on_failure="raise")
    layer = nemo.EquilibriumGraphConv(1, 8, "max", None, 0.99999, "hardtanh", solver, bias=False)
    u, batch = (torch.rand(3200, 1) < 0.01).float(), cells.flatten() // 100
    with nemo.backend(backend):
        layer(u, torch.cat([edges, edges.flip(0)], 1), batch=batch).square().sum().backward()
    assert layer.last_forward.converged.all() and layer.last_backward.converged.all()


@pytest.mark.parametrize("solver", ["auto", "anderson", "broyden", "peaceman_rachford"])
def test_a_sample_that_has_passed_is_left_alone(solver):
    A = torch.block_diag(*[nemo.project(torch.rand(10, 10), gamma) for gamma in (0.3, 0.999)])
    c = torch.block_diag(torch.rand(1, 10), torch.rand(1, 10))
    solver = type(nemo.solvers.resolve(solver))(tol=1e-5)
    trace = nemo.solve(A, c, solver=solver, trace=True).trace[:, 0]
    alone = nemo.solve(A, c[:1], solver=solver, trace=True).iterations
    assert len(trace) > alone and (trace[alone - 1 :] == trace[-1]).all()


@nemo.backend("torch")
@torch.no_grad()
def test_acceleration_costs_little_where_a_signal_travels():
    def steps(solver):
        layer = averaging_graph_layer(0.9999, bias=False, solver=solver)
        return layer.solve(torch.zeros(3000, 1).index_fill(0, torch.tensor(0), 1), path(3000)).iterations

    assert steps("auto") <= 1.03 * steps("forward_backward")


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("activation", ["relu", "tanh", nn.LeakyReLU(0.2)])
@pytest.mark.parametrize("options", [{}, {"constraint": "diagonal", "eta": "learn"}])
def test_the_backward_error_bound_holds_against_a_dense_solve(backend, activation, options):
    layer = nemo.Equilibrium(30, 30, 0.99, activation, nemo.Auto(tol=1e-6), **options)
    layer.backward_solver, layer.B.data = nemo.Auto(tol=0.1), torch.eye(30)
    layer.raw_A.data.normal_().abs_()
    if layer.log_eta is not None:
        layer.log_eta.data.normal_()
    u, g = torch.randn(20, 30).requires_grad_(), torch.randn(20, 30)
    with nemo.backend(backend):
        x = layer(u)
        x.backward(g)
    A = layer.A.detach().double()
    slopes = layer.activation.derivative(x.double() @ A.T + u + layer.b).detach()
    exact = torch.linalg.solve(torch.eye(30) - slopes[..., None] * A.T, slopes * g)
    assert ((u.grad - exact).abs().sum(1) <= layer.last_backward.error_bound).all()


@pytest.mark.parametrize("backend", BACKENDS)
def test_peaceman_rachford_ends_at_its_own_rounding(backend):
    A, c = nemo.project(torch.randn(600, 600).abs() / 25, 0.9), torch.rand(16, 600, requires_grad=True)
    with nemo.backend(backend):
        solution = nemo.solve(A, c, solver=nemo.PeacemanRachford(tol=1e-7, max_iter=400))
    solution.x.square().sum().backward()
    assert solution.error_bound.max() < 1e-4 * solution.x.max() and solution.backward.iterations < 400
