"""The layer inside PyTorch Geometric, with the real library."""

import copy

import pytest
import torch
from reference import assert_near, gradients
from torch import nn
from torch_geometric import EdgeIndex
from torch_geometric.data import HeteroData
from torch_geometric.explain import (
    AttentionExplainer,
    Explainer,
    GNNExplainer,
    GraphMaskExplainer,
    PGExplainer,
)
from torch_geometric.explain.algorithm.utils import clear_masks, set_masks
from torch_geometric.nn import (
    GATConv,
    GCNConv,
    HeteroConv,
    MessagePassing,
    SAGEConv,
    Sequential,
    SimpleConv,
    to_hetero,
    to_hetero_with_bases,
)
from torch_geometric.utils import coalesce, to_torch_csr_tensor

import torch_nemo as nemo
from torch_nemo.pyg import EquilibriumConv

EDGES = coalesce(torch.randint(9, (2, 30), generator=torch.Generator().manual_seed(0)), sort_by_row=False)
COUNT = EDGES.shape[1]
#: A path from node 0 to node 6. Node 5 hears of the first five edges, and not of the last.
PATH = torch.stack([torch.arange(6), torch.arange(1, 7)])
NODE_TASK = {"mode": "regression", "task_level": "node", "return_type": "raw"}


def in_a_row(*layers):
    return Sequential("x, edge_index", [(layer, "x, edge_index -> x") for layer in layers])


class Net(nn.Module):
    def __init__(self):
        super().__init__()
        self.conv1, self.conv2 = EquilibriumConv(-1, 4), EquilibriumConv((-1, -1), 2, activation="identity")

    def forward(self, x, edge_index):
        return self.conv2(self.conv1(x, edge_index), edge_index)


def test_a_last_layer_starts_with_short_channels_and_a_hidden_one_with_some_long():
    last, hidden = (
        EquilibriumConv(3, 8, activation=name).layer.W.diagonal() for name in ("identity", "relu")
    )
    assert last.max() < 0.8 and hidden.max() > 0.98


def test_a_new_one_computes_what_a_new_core_layer_does():
    layers, x = [], torch.randn(9, 3)
    for kind in (EquilibriumConv, nemo.EquilibriumGraphConv):
        torch.manual_seed(0)
        layers.append(kind(3, 8, "max", gamma=0.9))
    assert_near(layers[0](x, EDGES), layers[1](x, EDGES), 1e-3)


@pytest.mark.parametrize("backend", ["auto", "torch"])
@pytest.mark.parametrize("aggr", [["mean"], ["max"], ["mean", "min"]], ids=str)
def test_a_mask_scales_messages_as_in_pygs_own_layers(aggr, backend):
    conv, theirs = EquilibriumConv(3, 4, aggr, gamma=0.6, activation="tanh").double(), SimpleConv(aggr)
    x, mask, layer = torch.randn(9, 3).double(), torch.randn(COUNT).double().requires_grad_(), conv.layer
    for module in (conv, theirs):
        set_masks(module, mask, EDGES)
    expected, c = x.new_zeros(9, 4), layer.inject(x).value(x.dtype)
    for _ in range(60):
        expected = (expected @ layer.A.T + theirs(expected, EDGES) @ layer.W.T + c).tanh()
    with nemo.backend(backend):
        found = conv(x, EDGES)
    inputs = [mask, layer.raw_W, layer.B]
    assert_near([found, *gradients(found, inputs)], [expected, *gradients(expected, inputs)], 1e-7)
    clear_masks(conv)
    assert not torch.allclose(conv(x, EDGES), found)


def test_a_mask_and_weights_have_their_gradients():
    conv, x = (
        EquilibriumConv(3, 2, "symmetric", gamma=0.5, solver=nemo.Auto(tol=1e-14)).double(),
        torch.randn(9, 3).double(),
    )

    def call(mask, weight):
        set_masks(conv, mask, EDGES)
        return conv(x, EDGES, weight)

    assert torch.autograd.gradcheck(
        call, tuple((0.5 + torch.rand(COUNT)).double().requires_grad_() for _ in "mw"), fast_mode=True
    )


def test_gnn_explainer_finds_the_path_that_carries_the_signal():
    conv, edges = EquilibriumConv(1, 1, gamma=0.9, bias=False), torch.tensor([[0, 1, 3, 4], [1, 2, 4, 2]])
    conv.layer.B.data.abs_().mul_(20)
    explainer = Explainer(
        in_a_row(conv), GNNExplainer(epochs=40, lr=0.1), "model", NODE_TASK, edge_mask_type="object"
    )
    mask = explainer(torch.eye(5, 1), edges, index=2).edge_mask
    assert mask[:2].min() > 0.7 and mask[2:].max() < 0.3


def pg_mask(model, x, edges, target):
    explainer = Explainer(model, PGExplainer(epochs=1), "phenomenon", NODE_TASK, edge_mask_type="object")
    explainer.algorithm.train(0, model, x, edges, target=target, index=5)
    return explainer(x, edges, target=target, index=5)


@pytest.mark.filterwarnings("ignore:Converting a tensor with requires_grad")
@pytest.mark.parametrize("flow", ["source_to_target", "target_to_source"])
def test_pg_explainer_weighs_every_edge_that_has_a_gradient(flow):
    conv = EquilibriumConv(2, 4, activation="tanh", flow=flow)
    edges = PATH if flow == "source_to_target" else PATH.flip(0)
    x = torch.randn(7, 2)
    scales = torch.ones(6, requires_grad=True)
    set_masks(conv, scales, edges, apply_sigmoid=False)
    matters = torch.autograd.grad(conv(x, edges)[5].sum(), scales)[0] != 0
    clear_masks(conv)
    assert matters.tolist() == [True] * 5 + [False]
    assert torch.equal(pg_mask(in_a_row(conv), x, edges, torch.zeros(7, 4)).edge_mask > 0, matters)
    ordinary = in_a_row(SAGEConv(2, 4, flow=flow))
    assert pg_mask(ordinary, x, edges, torch.zeros(7, 4)).edge_mask.nonzero().tolist() == [[4]]


@pytest.mark.filterwarnings("ignore:Converting a tensor with requires_grad")
def test_pg_explainer_keeps_a_path_that_mixes_types_of_edges():
    edges = {("a", "even", "a"): PATH[:, ::2], ("a", "odd", "a"): PATH[:, 1::2]}

    class Mixed(nn.Module):
        def __init__(self):
            super().__init__()
            self.convs = nn.ModuleList(
                HeteroConv({kind: EquilibriumConv(2, 2) for kind in edges}) for _ in range(2)
            )

        def forward(self, x, edge_index):
            return self.convs[1](self.convs[0](x, edge_index), edge_index)["a"]

    explanation = pg_mask(Mixed(), {"a": torch.randn(7, 2)}, edges, torch.zeros(7, 2))
    assert explanation["a", "odd", "a"].edge_mask[1] > 0


def test_attention_explainer_sees_attention_from_any_number_of_hops():
    model = in_a_row(GATConv(2, 4), EquilibriumConv(4, 4))
    explainer = Explainer(model, AttentionExplainer(), "model", NODE_TASK, edge_mask_type="object")
    assert (explainer(torch.randn(7, 2), PATH, index=5).edge_mask > 0).tolist() == [True] * 5 + [False]


@pytest.mark.filterwarnings("ignore:.*torch_geometric.contrib")
@pytest.mark.parametrize("name", ["GraphMaskExplainer", "PGMExplainer"])
def test_an_explainer_that_cannot_work_is_refused_and_leaves_the_model_as_it_was(name):
    from torch_geometric.contrib.explain import PGMExplainer

    model = in_a_row(GCNConv(2, 4), EquilibriumConv(4, 3))
    x = torch.randn(7, 2)
    before = model(x, PATH)
    algorithm = PGMExplainer() if name == "PGMExplainer" else GraphMaskExplainer(2, epochs=1, log=False)
    task = NODE_TASK | {"mode": "multiclass_classification"}
    with pytest.raises(ValueError, match=f"{name}.* Use GNNExplainer"):
        Explainer(model, algorithm, "model", task, node_mask_type="attributes")(x, PATH, index=5)
    assert model.training and all(weight.requires_grad for weight in model.parameters())
    assert torch.equal(model(x, PATH), before)


def test_what_needs_the_messages_is_refused():
    conv = EquilibriumConv(3, 4)
    for name in vars(MessagePassing):
        if name.startswith("register_") and "edge_update" not in name:
            with pytest.raises(ValueError, match="would never run"):
                getattr(conv, name)(print)
    with pytest.raises(ValueError, match="cannot read or replace"):
        conv.explain_message = print
    model = Net()
    with pytest.raises(ValueError, match="to_hetero_with_bases"):
        to_hetero_with_bases(model, (["a"], [("a", "r", "a"), ("a", "s", "a")]), num_bases=2)
    assert model(torch.randn(9, 3), EDGES).shape == (9, 2)


def test_to_hetero_runs_on_edges_within_a_type_and_says_why_not_on_others():
    data = HeteroData()
    data["a"].x, data["b"].x = torch.randn(9, 3), torch.randn(9, 5)
    for kind in (("a", "r", "a"), ("a", "s", "a"), ("b", "r", "b")):
        data[kind].edge_index = EDGES
    model = to_hetero(Net(), data.metadata())
    outputs = model(data.x_dict, data.edge_index_dict)
    sum(each.sum() for each in outputs.values()).backward()
    assert {kind: each.shape for kind, each in outputs.items()} == {"a": (9, 2), "b": (9, 2)}
    assert all(weight.grad is not None for weight in model.parameters())
    data["a", "to", "b"].edge_index = EDGES
    with pytest.raises(ValueError, match="from one set of nodes to another"):
        to_hetero(Net(), data.metadata())(data.x_dict, data.edge_index_dict)
    mixed = HeteroConv({("a", "r", "a"): EquilibriumConv(-1, 2), ("a", "to", "b"): SAGEConv((-1, -1), 2)})
    assert mixed(data.x_dict, data.edge_index_dict).keys() == {"a", "b"}


def test_lazy_sizes_come_from_a_call_or_a_state_dict():
    model, x = Net(), torch.randn(9, 3)
    twin, fresh, optimizer = copy.deepcopy(model), Net(), torch.optim.SGD(model.parameters(), 0.1)
    twin.load_state_dict(model.state_dict())
    model.conv1.reset_parameters()
    assert model.conv1.in_channels == -1 and "-1, 4" in repr(model)
    model(x, EDGES).sum().backward()
    before = model.conv1.layer.B.clone()
    optimizer.step()
    fresh.load_state_dict(model.state_dict())
    assert not torch.equal(before, model.conv1.layer.B) and torch.equal(fresh(x, EDGES), model(x, EDGES))
    assert twin(torch.randn(9, 7), EDGES).shape == (9, 2) and model.conv1.in_channels == 3


@pytest.mark.filterwarnings("ignore:Sparse")
def test_pygs_ways_of_calling():
    x, weight, attr = torch.randn(9, 3), torch.rand(COUNT), torch.randn(COUNT, 2)
    plain, with_attr = EquilibriumConv(3, 4), EquilibriumConv(3, 4, edge_dim=2)
    expected = plain.layer(x, EDGES, weight)
    for found in (
        plain(x, EDGES, weight[:, None]),
        plain(x=x, edge_index=EdgeIndex(EDGES), edge_weight=weight),
        plain((x, x), EDGES, weight, size=(9, 9)),
        plain(x, to_torch_csr_tensor(EDGES.flip(0), weight, size=9)),
    ):
        assert_near(found, expected, 1e-3)
    for edges in (EDGES, to_torch_csr_tensor(EDGES.flip(0), size=9)):
        assert_near(with_attr(x, edges, attr), with_attr.layer(x, EDGES, edge_attr=attr), 1e-3)
    with pytest.raises(TypeError, match="as a batch does"):
        plain(x, EDGES[:, :9], torch.zeros(9, dtype=torch.int64))
    with pytest.raises(ValueError, match="edge_dim=2"):
        plain(x, EDGES, attr)
    plain.flow = "target_to_source"
    assert_near(plain(x, EDGES.flip(0), weight), expected, 1e-3)


@pytest.mark.parametrize("aggr", ["mean", "max", "min", "symmetric", ["mean", "max", "min"]], ids=str)
@pytest.mark.parametrize("activation", ["relu", "identity"])
def test_a_stack_of_new_layers_keeps_its_inputs_size(aggr, activation):
    x, edges = torch.randn(300, 32), torch.randint(300, (2, 2000))
    largest = x.abs().max()
    with torch.no_grad():
        for _ in range(3):
            x = nemo.EquilibriumGraphConv(32, 32, aggr, activation=activation)(x, edges)
    assert 0.01 * largest < x.abs().max() < 4 * largest


def test_an_option_of_gcnconv_is_refused_by_name():
    with pytest.raises(TypeError, match="does not take GCNConv's option 'cached'"):
        EquilibriumConv(3, 4, cached=True)
