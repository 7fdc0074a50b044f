"""The kernel's ways of updating only what moves, against closed forms and the PyTorch loop."""

import pytest
import torch
from reference import assert_near, gradients

import torch_nemo as nemo
from torch_nemo.backends.native import graph_passes, library


def passing_on(aggr, gamma, dtype=torch.float64):
    layer = nemo.EquilibriumGraphConv(1, 1, aggr, gamma=gamma, bias=False, dtype=dtype)
    layer.raw_A.data.zero_(), layer.raw_W.data.fill_(gamma), layer.B.data.fill_(1)
    return layer


@pytest.mark.parametrize("aggr", ["mean", "max"])
def test_a_signal_crosses_a_shuffled_path_and_comes_back_in_a_few_steps(aggr):
    order, layer = torch.randperm(50_000), passing_on(aggr, 0.9999)
    u = torch.zeros(50_000, 1, dtype=torch.float64).index_fill(0, order[:1], 1).requires_grad_()
    x = layer(u, torch.stack([order[:-1], order[1:]]))
    x[order[-1]].backward()
    expected = 0.9999 ** torch.arange(50_000, dtype=torch.float64)
    assert_near([x[order, 0], u.grad[order.flip(0), 0]], [expected, expected], 1e-6)
    assert max(layer.last_forward.iterations, layer.last_backward.iterations) <= 6


@pytest.mark.parametrize("rising", [True, False])
def test_a_path_in_order_takes_few_steps_though_its_channels_mix(rising):
    layer = nemo.EquilibriumGraphConv(9, 9, gamma=0.9999, activation="identity", bias=False).double()
    A, W = 0.3 * torch.eye(9).double().roll(1, 0), 0.699 * torch.eye(9).double()
    layer.W, layer.A = W, A
    layer.B.data.copy_(torch.eye(9))
    u = torch.randn(1000, 9, dtype=torch.float64, requires_grad=True)
    order, states = torch.arange(1000) if rising else torch.arange(1000).flip(0), [0 * u[0]]
    for node in order:
        states.append(torch.linalg.solve(torch.eye(9) - A, W @ states[-1] + u[node]))
    found, expected = layer(u, torch.stack([order[:-1], order[1:]]))[order], torch.stack(states[1:])
    assert_near(found, expected, 1e-6)
    assert_near(*(torch.autograd.grad(x.square().sum(), u)[0] for x in (found, expected)), 1e-6)
    assert max(layer.last_forward.iterations, layer.last_backward.iterations) <= 20


@pytest.mark.parametrize("seed", range(12))
def test_local_signals_and_creeping_maxima_match_the_loop(seed):
    torch.manual_seed(seed)
    aggr = ("max", ["mean", "min"], "symmetric", ["max", "min"])[seed % 4]
    options = {
        "edge_dim": 2 if seed > 7 else None,
        "eta": "learn",
        "activation": ("relu", "identity", "hardtanh")[seed % 3],
    }
    layer = nemo.EquilibriumGraphConv(2, 5 + seed, aggr, gamma=0.9, dtype=torch.float64, **options)
    layer.raw_W.data[seed % 3].neg_()
    sources = torch.randint(150, (400,))
    edges = torch.stack([sources, (sources + torch.randint(-2, 3, (400,))).clamp(0, 149)])
    u = (torch.randn(150, 2).double() * (torch.rand(150, 1) < (1 if seed % 2 else 0.03))).requires_grad_()
    values = 1 - 0.1 * torch.rand(400).double(), torch.randn(400, 2).double() if seed > 7 else None
    found = []
    for backend in ("native", "torch"):
        with nemo.backend(backend):
            x = layer(u, edges, *values)
        found.append([x, *gradients(x[:9], [u, layer.raw_W])])
    assert_near(*found, 1e-6)


def test_maxima_take_few_steps_on_any_number_of_threads_and_edges_are_sorted_once(monkeypatch):
    layer, u, edges = (
        nemo.EquilibriumGraphConv(4, 8, "max"),
        torch.randn(5000, 4),
        torch.randint(5000, (2, 30_000)),
    )
    sorts, sort, found = [], library.kernel.sort_edges, []
    monkeypatch.setattr(
        library.kernel, "sort_edges", lambda *args, **job: sorts.append(1) or sort(*args, **job)
    )
    for threads in (2, 1):
        torch.set_num_threads(threads)
        found.append(layer(u, edges))
        found[-1].sum().backward()
    assert torch.equal(*found) and len(sorts) == 4  # Each call sorts once by source and once by target.
    assert max(layer.last_forward.iterations, layer.last_backward.iterations) < 40


@pytest.mark.parametrize("factor", [1.5, 1e200, torch.nan])
def test_a_solve_recovers_from_newton_steps_that_do_harm(monkeypatch, factor):
    layer, u, edges = passing_on("max", 0.95), torch.randn(200, 1).double(), torch.randint(200, (2, 900))
    expected = layer(u, edges)
    monkeypatch.setattr(graph_passes.Passes, "corrected", lambda self, x: factor * x + 1)
    assert_near(layer(u, edges), expected, 1e-7)
