"""Graphs in the forms that users bring, and edge weights of extreme sizes."""

import pytest
import torch
from reference import assert_near, gradients, graph_output
from torch_geometric import EdgeIndex

import torch_nemo as nemo

pytestmark = pytest.mark.filterwarnings("ignore:Sparse")
EDGES = torch.tensor([[0, 1, 2, 3, 3], [1, 2, 0, 0, 2]])


def adjacency():
    return torch.zeros(4, 4).index_put((EDGES[1], EDGES[0]), torch.linspace(0.2, 1, 5))


def test_editing_an_edge_index_after_the_forward_pass_leaves_the_gradient_right():
    layer, u = nemo.EquilibriumGraphConv(2, 3, activation="tanh"), torch.randn(4, 2).requires_grad_()
    wrapped = EdgeIndex(EDGES.clone())
    x = layer(u, wrapped)
    wrapped.fill_(0)
    assert_near(gradients(x, u), gradients(graph_output(layer, u, EDGES), u), 1e-2)


@pytest.mark.parametrize("aggr", ["mean", "symmetric"])
@pytest.mark.parametrize("distances", [(10, 10), (9, 9.05), (10, 10.01), (5, 6)])
def test_tiny_weights_have_finite_gradients(aggr, distances):
    """A chain of three nodes, and far from it a pair whose edges carry the tiny weights."""
    layer, u = nemo.EquilibriumGraphConv(2, 3, aggr, activation="tanh"), torch.randn(6, 2)
    edges = torch.tensor([[0, 1, 1, 2, 3, 4, 5, 3], [1, 0, 2, 1, 4, 3, 3, 5]])
    scale = torch.tensor(1.0, requires_grad=True)
    lengths = torch.tensor([0.5, 1, *distances]).repeat_interleave(2)
    (found,) = gradients(layer(u, edges, (-((lengths / scale) ** 2)).exp()), scale)
    assert found.isfinite()
    if max(distances) < 9:
        expected = gradients(graph_output(layer, u, edges, (-((lengths.double() / scale) ** 2)).exp()), scale)
        assert_near([found], expected, 1e-2)


def test_self_loops_remove_the_jump_of_the_symmetric_form():
    layer, u = nemo.EquilibriumGraphConv(1, 2, "symmetric", activation="identity"), torch.ones(3, 1)
    edges = torch.tensor([[0, 1, 0, 1, 2], [1, 2, 0, 1, 2]])
    assert_near(*(layer(u, edges, torch.tensor([first, 1, 1, 1, 1])) for first in (1e-8, 0.0)), 1e-3)


@pytest.mark.parametrize("convert", [torch.Tensor.to_sparse_bsr, torch.Tensor.to_sparse_bsc])
def test_block_sparse_padding_never_counts_as_edges(convert):
    mean, u, blocks = nemo.EquilibriumGraphConv(2, 3), torch.randn(4, 2), convert(adjacency(), (2, 2))
    assert_near(mean(u, blocks), mean(u, adjacency().to_sparse()), 1e-5)
    with pytest.raises(ValueError, match="block-sparse"):
        nemo.EquilibriumGraphConv(2, 3, ["mean", "max"])(u, blocks)


@pytest.mark.filterwarnings("ignore:The .grad attribute")  # the compiler reads it
@pytest.mark.parametrize("layout", [torch.sparse_coo, torch.sparse_csr, torch.sparse_csc])
def test_a_compiled_layer_takes_a_sparse_adjacency(layout):
    torch.compiler.reset()
    layer, u = nemo.EquilibriumGraphConv(4, 8), torch.randn(4, 4).requires_grad_()
    sparse = adjacency().to_sparse(layout=layout)
    x, expected = (
        torch.compile(layer, backend="aot_eager" if layout == torch.sparse_csr else "eager")(u, sparse),
        layer(u, sparse),
    )
    assert_near([x, *gradients(x, u)], [expected, *gradients(expected, u)], 1e-4)
