"""The graph layer against the dense equation on all nodes, and against PyTorch Geometric."""

import gc
import math
import warnings

import pytest
import torch
from reference import SOLVERS, assert_near, gradients, graph_output, randn
from torch import nn
from torch.func import functional_call

import torch_nemo as nemo

with warnings.catch_warnings():
    warnings.simplefilter("ignore")
    import torch_geometric as pyg

AGGREGATIONS = ["mean", "max", "min", "symmetric", ["max", "mean"], ["mean", "min", "max"]]
every_aggregation = pytest.mark.parametrize("aggr", AGGREGATIONS, ids=str)


@pytest.fixture(params=["auto", "torch"], autouse=True)
def backend(request):
    with nemo.backend(request.param):
        yield request.param


def make(aggr="mean", n=3, dtype=torch.float64, **options):
    layer = nemo.EquilibriumGraphConv(
        2, n, aggr, dtype=dtype, **{"gamma": 0.9, "activation": "tanh", **options}
    )
    for name, parameter in layer.named_parameters():
        parameter.data.normal_(std=0.3 if "raw" in name or "eta" in name else 1)
    return layer


def tangled(nodes=7, edges=18):
    """Random edges, so loops and repeats too, and a lone node. Weights have both signs."""
    weights = 2 * torch.rand(edges, dtype=torch.float64) - 1
    return randn(nodes, 2), torch.randint(nodes - 1, (2, edges)), weights


def check(layer, u, edge_index, *values, tolerance=1e-7):
    inputs = [t.requires_grad_() for t in (u, *values, *layer.parameters()) if t is not None]
    solution, expected = layer.solve(u, edge_index, *values), graph_output(layer, u, edge_index, *values)
    found = gradients(solution.x, inputs)
    assert_near([solution.x, *found], [expected, *gradients(expected, inputs)], tolerance)
    assert (solution.x - expected).abs().max() <= solution.error_bound + 1e-15 < 1e3 * tolerance
    return solution


@every_aggregation
@pytest.mark.parametrize("eta", [None, "learn"])
@pytest.mark.parametrize("edge_dim", [None, 2])
def test_values_and_all_gradients(aggr, eta, edge_dim, monkeypatch):
    monkeypatch.setattr("torch_nemo.maps.edges._CHUNK_VALUES", 20)
    u, edge_index, weights = tangled()
    check(make(aggr, eta=eta, edge_dim=edge_dim), u, edge_index, weights, edge_dim and randn(18, edge_dim))


@pytest.mark.parametrize("aggr", ["symmetric", ["mean", "max"]], ids=str)
@pytest.mark.parametrize("solver", SOLVERS)
def test_every_solver(aggr, solver):
    check(make(aggr, solver=solver, gamma=0.6, activation="leaky_relu"), *tangled())


@pytest.mark.parametrize("aggr", ["symmetric", ["mean", "max"]], ids=str)
def test_second_derivatives_and_forward_mode(aggr):
    layer, (u, edge_index, weights) = (
        make(aggr, 2, edge_dim=1, gamma=0.3, solver=nemo.Auto(tol=1e-14)),
        tangled(4, 7),
    )
    names = [name for name, _ in layer.named_parameters()]

    def call(u, weights, attr, *parameters):
        return functional_call(
            layer, dict(zip(names, parameters, strict=True)), (u, edge_index, weights, attr)
        )

    inputs = [t.requires_grad_() for t in (u, weights, randn(7, 1), *layer.parameters())]
    assert torch.autograd.gradcheck(call, inputs, check_forward_ad=True, fast_mode=True)
    assert torch.autograd.gradgradcheck(call, inputs, check_fwd_over_rev=True, fast_mode=True)


def pyg_cell(layer, u, edge_index):
    """One step of the layer, with PyG's own aggregations."""
    aggregate = pyg.nn.LGConv() if layer.aggr == "symmetric" else pyg.nn.SimpleConv(layer.aggr)
    c = nn.functional.linear(u, layer.B, layer.b)
    both = torch.cat([layer.A, layer.W], 1)  # with no matrix product, whose rounding may differ between rows
    return lambda x: layer.activation(
        (torch.cat([x, aggregate(x, edge_index)], 1)[:, None] * both).sum(2) + c
    )


@every_aggregation
@pytest.mark.parametrize("ties", [False, True])
def test_it_is_the_limit_of_pyg_layers(aggr, ties):
    layer, leaves = make(aggr, gamma=0.5), torch.arange(1, 6)
    star, u = torch.stack([leaves, 0 * leaves]), randn(6, 2)
    if ties and aggr != "symmetric":  # equal leaves, in arithmetic that is exact in every row
        u, layer.raw_A.data, layer.B.data = torch.ones(6, 2).double(), 0 * layer.A, layer.B.round()
        layer.raw_W.data.mul_(0.05)
    else:
        star = pyg.utils.to_undirected(star)
    u.requires_grad_()
    expected, cell = torch.ones(6, 3).double(), pyg_cell(layer, u, star)
    for _ in range(100):
        expected = expected.lerp(cell(expected), 0.5)
    x = layer(u, star)
    assert_near([x, *gradients(x, u)], [expected, *gradients(expected, u)], 1e-7)


def test_pygs_loader_and_sequential():
    graphs = [pyg.data.Data(*tangled(nodes, 9)[:2]) for nodes in (5, 3, 8)]
    layer = make("max")
    model = pyg.nn.Sequential("x, edge_index", [(layer, "x, edge_index -> x"), nn.Identity()])
    batch = next(iter(pyg.loader.DataLoader(graphs, batch_size=3)))
    expected = torch.cat([graph_output(layer, graph.x, graph.edge_index) for graph in graphs])
    solution = layer.solve(batch.x, pyg.EdgeIndex(batch.edge_index), batch=batch.batch)
    assert_near([model(batch.x, batch.edge_index), solution.x], [expected] * 2, 1e-8)
    assert solution.converged.shape == solution.residual.shape == solution.error_bound.shape == (3,)


@pytest.mark.filterwarnings("ignore:Sparse")
@pytest.mark.parametrize("layout", [torch.sparse_coo, torch.sparse_csr, torch.sparse_csc])
def test_a_sparse_adjacency_has_a_row_for_each_target(layout):
    layer, u, dense = make(), randn(5, 2), (randn(5, 5) * (torch.rand(5, 5) < 0.5)).requires_grad_()
    targets, sources = dense.nonzero().T
    x = layer(u, dense.to_sparse(layout=layout))
    expected = graph_output(layer, u, torch.stack([sources, targets]), dense[targets, sources])
    assert_near([x, *gradients(x, dense)], [expected, *gradients(expected, dense)], 1e-7)


@every_aggregation
def test_empty_graphs_and_lone_nodes(aggr):
    layer, none = make(aggr), torch.zeros(2, 0, dtype=torch.int64)
    u = randn(3, 2).requires_grad_()
    solution = layer.solve(u, none, batch=torch.tensor([2, 0, 2]))
    assert solution.converged.tolist() == [True] * 3 and solution.error_bound[1] == 0
    assert_near(solution.x, graph_output(layer, u, none), 1e-8)
    for batch, graphs in ((None, 1), (none[0], 0)):
        empty = layer.solve(u[:0], none, batch=batch)
        empty.x.sum().backward()
        assert empty.x.shape == (0, 3) and empty.error_bound.shape == empty.converged.shape == (graphs,)


@pytest.mark.parametrize("aggr", ["mean", "symmetric"])
def test_a_hub_loses_no_digits_in_float32(aggr):
    layer, leaves = make(aggr, 4, torch.float32, activation="identity"), torch.arange(1, 300_000)
    u, star = torch.full((300_000, 2), 0.7), torch.stack([leaves, 0 * leaves])
    solution = layer.solve(u, star)
    leaf = torch.linalg.solve(torch.eye(4) - layer.A, c := layer.B @ u[0] + layer.b)
    gain = 1 if aggr == "mean" else math.sqrt(len(leaves))
    hub = torch.linalg.solve(torch.eye(4) - layer.A, c + gain * layer.W @ leaf)
    assert_near(solution.x[0], hub, 1e-3)


def test_the_symmetric_bound_carries_the_degrees():
    layer, leaves = (
        make("symmetric", solver=nemo.ForwardStep(max_iter=2, on_failure="ignore")),
        torch.arange(1, 40),
    )
    layer.raw_W.data.abs_().add_(1), layer.B.data.mul_(1e-3), layer.b.data.fill_(1e-3)
    u, star = randn(40, 2), pyg.utils.to_undirected(torch.stack([leaves, 0 * leaves]))
    solution = layer.solve(u, star)
    assert (solution.x - graph_output(layer, u, star)).abs().max() <= solution.error_bound


@every_aggregation
def test_a_step_contracts_at_the_proved_rate_on_any_graph(aggr):
    layer = make(
        aggr,
        eta=randn(3).exp(),
        activation="relu",
        solver=nemo.ForwardBackward(max_iter=1, on_failure="ignore"),
    )
    for _ in range(10):
        (u, edge_index, weights), starts = tangled(), 5 * randn(2, 7, 3)
        degrees = torch.zeros(7).double().index_add(0, edge_index[1], weights.abs())
        scale = layer.eta * ((degrees + (degrees == 0)).sqrt()[:, None] if aggr == "symmetric" else 1)
        first, second = (layer(u, edge_index, weights, x0=start) for start in starts)
        before = ((starts[0] - starts[1]) / scale).abs().max()
        assert ((first - second) / scale).abs().max() <= layer.guarantee().factor * before < before


def test_with_max_it_is_value_iteration():
    layer = nemo.EquilibriumGraphConv(1, 1, "max", 1, 0.9, "identity", bias=False, dtype=torch.float64)
    layer.A, layer.W = torch.zeros(1, 1), torch.tensor([[0.9]], dtype=torch.float64)
    layer.C.data.fill_(1 / 0.9)
    moves = torch.tensor([[0, 1, 1], [0, 0, 1]])  # state 0 may stay for 1, or go to 1, which pays 2 for ever
    values = layer(torch.zeros(2, 1).double(), moves, edge_attr=torch.tensor([1.0, 0.0, 2.0]))
    assert_near(values[:, 0], torch.tensor([18.0, 20.0]), 1e-8)


def test_indices_of_32_bits_and_edits_in_place():
    layer, (u, edge_index, _) = make("max"), tangled()
    edge_index = edge_index.int()
    with torch.no_grad():
        for _ in range(2):
            assert_near(layer(u, edge_index), graph_output(layer, u, edge_index), 1e-8)
            edge_index.numpy()[0] = edge_index[0].roll(1)


@pytest.mark.parametrize("compiled", [False, True])
@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"edge_index": torch.tensor([[0, 3], [1, 2]])}, "from 0 to 2.*got 3"),
        ({"edge_index": torch.tensor([[0, 1], [-1, 2]])}, "got -1"),
        ({"batch": torch.tensor([0, 0, 1])}, "cuts the edge 1 → 2"),
        ({"batch": torch.tensor([-1, -1, -1])}, "from 0; got -1"),
        ({"edge_weight": torch.tensor([1.0, -2.0])}, r"\[-1, 1\].*size 2"),
        ({"edge_weight": torch.tensor([1.0, math.nan])}, "must be finite"),
    ],
)
def test_bad_values_are_named(change, message, compiled):
    layer, u = make("max"), randn(3, 2)
    good = {
        "edge_index": torch.tensor([[0, 1], [1, 2]]),
        "edge_weight": torch.ones(2),
        "batch": torch.zeros(3).long(),
    }
    call = torch.export.export(layer, (u,), good).module() if compiled else layer
    with pytest.raises(ValueError, match=message):
        call(u, **{**good, **change})


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"edge_index": torch.zeros(3, 2).long()}, r"shape \(2, edges\)"),
        ({"edge_index": torch.zeros(2, 2)}, "must hold integers"),
        ({"edge_index": [[0], [1]]}, "must be a tensor"),
        ({"edge_weight": torch.ones(3)}, r"edge_weight must have shape \(2,\)"),
        ({"edge_attr": torch.ones(2, 1)}, "built with edge_dim"),
        ({"batch": torch.zeros(2).long()}, r"batch must have shape \(3,\)"),
        ({"u": randn(1, 3, 2)}, r"shape \(nodes, 2\)"),
        ({"u": torch.ones(3, 2).long()}, "floating-point"),
        ({"u": torch.ones(3, 2)}, "float64"),
        ({"x0": torch.ones(2, 3)}, "x0 must broadcast"),
    ],
)
def test_bad_shapes_are_named(change, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()(**{"u": randn(3, 2), "edge_index": torch.tensor([[0, 1], [1, 2]]), **change})


@pytest.mark.parametrize(
    ("aggr", "message"),
    [
        ("sum", "grows with a node's degree"),
        ("avg", "must be one of"),
        ([], "at least one"),
        (["symmetric", "max"], "its own"),
    ],
)
def test_an_aggregation_with_no_guarantee_is_refused(aggr, message):
    with pytest.raises(ValueError, match=message):
        make(aggr)


@pytest.mark.parametrize("seed", range(3))
def test_at_its_defaults_it_learns_long_chains(seed, backend):
    torch.manual_seed(seed)
    length = 150 if backend == "auto" else 20
    nodes, labels = torch.arange(8 * length).view(8, length), (torch.arange(8) % 2).repeat_interleave(length)
    edge_index, u = (
        torch.stack([nodes[:, :-1].flatten(), nodes[:, 1:].flatten()]),
        torch.zeros(nodes.numel(), 2),
    )
    u[nodes[:, 0], labels[nodes[:, 0]]] = 1
    layer, head = nemo.EquilibriumGraphConv(2, 16), nn.Linear(16, 2)
    optimizer = torch.optim.Adam([*layer.parameters(), *head.parameters()], lr=0.01)
    for _ in range(400):
        logits = head(layer(u, edge_index))
        if torch.equal(logits.argmax(1), labels):
            return
        optimizer.zero_grad()
        nn.functional.cross_entropy(logits, labels).backward()
        optimizer.step()
    raise AssertionError(f"the accuracy is {(logits.argmax(1) == labels).float().mean():.1%}")


@pytest.mark.parametrize("gamma", [0.5, 0.7, 0.99])
def test_a_new_layer_mixes_its_channels_at_any_usual_gamma(gamma):
    assert (nemo.EquilibriumGraphConv(2, 16, gamma=gamma).W != 0).float().mean() > 0.1


def test_weights_whose_sum_overflows_are_refused():
    with pytest.raises(ValueError, match="too large to add up"):
        nemo.EquilibriumGraphConv(2, 3)(
            torch.rand(3, 2), torch.tensor([[0, 1], [2, 2]]), torch.full((2,), 3e38)
        )


@every_aggregation
def test_a_training_step_leaves_no_tensor_to_the_garbage_collector(aggr):
    layer = nemo.EquilibriumGraphConv(2, 8, aggr)
    u, edge_index = torch.randn(100, 2), torch.randint(100, (2, 500))
    layer(u, edge_index).sum().backward()
    gc.collect()
    gc.set_debug(gc.DEBUG_SAVEALL)
    try:
        layer(u, edge_index).sum().backward()
        gc.collect()
        assert not sum(isinstance(found, torch.Tensor) for found in gc.garbage)
    finally:
        gc.set_debug(0)
        gc.garbage.clear()


def ring(nodes, stride=1):
    return torch.stack([torch.arange(nodes), torch.arange(nodes).roll(stride)])


@pytest.mark.parametrize("aggr", ["mean", "max", "min", "symmetric"])
@pytest.mark.parametrize(("gamma", "tol"), [(0.999, None), (0.99, 1e-6)])
@pytest.mark.parametrize(("nodes", "stride"), [(1, 0), (20, 0), (2, 1), (3, 1), (1100, 550)])
@pytest.mark.parametrize("kind", ["negative", "rotation", "within a node"])
def test_an_oscillation_is_solved_quickly(aggr, gamma, tol, nodes, stride, kind, backend):
    """The graphs are loops, short cycles, and pairs whose nodes lie in different blocks of the kernel."""
    if backend == "torch" and (kind, nodes) == ("rotation", 3):
        pytest.skip("this has more slow modes than the loop's acceleration remembers")
    solver = nemo.Auto(tol=tol, max_iter=150, on_failure="raise")
    layer = nemo.EquilibriumGraphConv(2, 2, aggr, None, gamma, "identity", solver=solver, bias=False)
    layer.backward_solver = solver
    entries = {"negative": [-1, 0, 0, -1], "rotation": [0, -1, 1, 0], "within a node": [0, -1, -1, 0]}[kind]
    raw, other = (layer.raw_A, layer.raw_W) if kind == "within a node" else (layer.raw_W, layer.raw_A)
    raw.data = gamma * torch.tensor(entries).view(2, 2)
    other.data.zero_()
    u = (torch.rand(nodes, 2) + 0.5).requires_grad_()
    x = layer(u, ring(nodes, stride))
    # Each node has one edge, so every aggregation is that permutation, which the Fourier basis diagonalises.
    shifts = torch.fft.fft(torch.eye(nodes, 1, dtype=torch.float64).roll(stride, 0), dim=0)[..., None]
    matrices = torch.eye(2) - layer.A.double() - shifts.conj() * layer.W.double()
    c = torch.fft.fft(u.double() @ layer.B.double().T, dim=0)
    expected = torch.fft.ifft(torch.linalg.solve(matrices, c[..., None])[..., 0], dim=0).real
    assert_near([x, *gradients(x, u)], [expected, *gradients(expected, u)], 1e-2)


def test_an_oscillation_dies_out_with_no_tolerance_too():
    solver = nemo.Auto(tol=0, max_iter=40, on_failure="ignore")
    layer = nemo.EquilibriumGraphConv(1, 1, "mean", None, 0.999, "identity", solver=solver, bias=False)
    layer.A, layer.W = torch.zeros(1, 1), torch.tensor([[-0.998]])
    assert_near(layer(torch.ones(1, 1), ring(1)), layer.B / 1.998, 1e-6)
