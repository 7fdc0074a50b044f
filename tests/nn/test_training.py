"""Small models train as they would with exact gradients, which come from dense float64 solves."""

import copy

import pytest
import torch
from reference import equilibrium, layer_output
from torch import nn

import torch_nemo as nemo


def losses(model, forward, u, labels, steps=30):
    optimizer, seen = torch.optim.Adam(model.parameters(), lr=0.03), []
    for _ in range(steps):
        loss = nn.functional.cross_entropy(model[1](forward(model[0], u).float().flatten(1)), labels)
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        seen.append(loss.item())
    return seen


def assert_trains_alike(layer, outputs, forward, exact, u, labels):
    model = nn.ModuleList([layer, nn.Linear(outputs, 2)])
    expected, found = losses(copy.deepcopy(model), exact, u, labels), losses(model, forward, u, labels)
    assert found[-1] < found[0] / 2 and found == pytest.approx(expected, abs=0.02)


@pytest.mark.parametrize("activation", ["relu", "tanh"])
def test_a_dense_layer(activation):
    u, layer = torch.randn(64, 2), nemo.Equilibrium(2, 12, activation=activation)
    assert_trains_alike(layer, 12, nemo.Equilibrium.forward, layer_output, u, (u.prod(1) > 0).long())


def test_a_convolution():
    u, layer = torch.randn(32, 1, 8), nemo.EquilibriumConv1d(1, 3)
    assert_trains_alike(
        layer, 24, nemo.EquilibriumConv1d.forward, layer_output, u, (u.sum((1, 2)) > 0).long()
    )


def test_a_graph_layer_with_the_loss_on_few_nodes():
    """Each of two chains of 20 shows its class at one end, and is asked for it at the other."""
    nodes, u = torch.arange(40).view(2, 20), torch.zeros(40, 2)
    edges, u[nodes[:, 0]] = torch.stack([nodes[:, :-1].flatten(), nodes[:, 1:].flatten()]), torch.eye(2)
    adjacency = torch.zeros(40, 40).index_put((edges[1], edges[0]), torch.tensor(1.0))

    def exact(layer, u):
        A = torch.kron(torch.eye(40), layer.A.contiguous()) + torch.kron(adjacency, layer.W.contiguous())
        return equilibrium(A, (u @ layer.B.T).flatten(), "tanh").view(40, -1)[nodes[:, -1]]

    layer = nemo.EquilibriumGraphConv(2, 4, activation="tanh", bias=False)
    assert_trains_alike(layer, 4, lambda layer, u: layer(u, edges)[nodes[:, -1]], exact, u, torch.arange(2))


def test_a_cell():
    def through_cell(layer, u):
        A, c = layer.A, u @ layer.B.T + layer.b
        return nemo.fixed_point(lambda z: torch.tanh(z @ A.T + c), torch.zeros_like(c)).x

    u, layer = torch.randn(64, 2), nemo.Equilibrium(2, 12, gamma=0.8, activation="tanh")
    assert_trains_alike(layer, 12, through_cell, layer_output, u, (u.prod(1) > 0).long())
