"""Graph files, the generated tasks and the scores, against independent answers."""

import numpy as np
import pytest
import torch
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.stats import mannwhitneyu

from torch_nemo.training import GraphData
from torch_nemo.training.objectives import Classification


@pytest.fixture
def read(graph_arrays, tmp_path):
    def read(options=None, **changes):
        arrays = {name: array for name, array in (graph_arrays | changes).items() if array is not None}
        np.savez(tmp_path / "my graph é.npz", **arrays)
        return GraphData("graph", str(tmp_path / "my graph é.npz"), **options or {}).graphs

    return read


def edge_list(graph):
    return sorted(map(tuple, graph.edge_index.T.tolist()))


def test_the_split_chooses_the_masks(read, graph_arrays):
    for split in (0, 1):
        for stage, graph in read({"split": split}).items():
            assert graph.mask.tolist() == graph_arrays[f"{stage}_masks"][split].tolist()


def test_an_undirected_edge_counts_once_each_way(read):
    edges = np.array([[0, 1], [1, 0], [1, 2], [3, 3]])
    assert edge_list(read(edges=edges)["train"]) == [(0, 1), (1, 0), (1, 2), (2, 1), (3, 3)]
    assert edge_list(read({"directed": True}, edges=edges)["train"]) == [(0, 1), (1, 0), (1, 2), (3, 3)]
    assert edge_list(read(edges=np.array([]))["train"]) == []


@pytest.mark.parametrize(
    "respell",
    [
        lambda array: array.astype(np.float64),
        lambda array: array.astype(">f4"),
        lambda array: array if array.dtype.kind == "f" else array.astype(np.uint8),
        lambda array: array[0] if array.dtype == bool else array,
        lambda array: array[:, None] if array.ndim == 1 else np.asfortranarray(array),
    ],
    ids=["floats", "big-endian", "bytes", "one split", "columns"],
)
def test_other_spellings_give_the_same_graph(read, graph_arrays, respell):
    expected, found = read(), read(**{name: respell(array) for name, array in graph_arrays.items()})
    for stage in expected:
        torch.testing.assert_close(found[stage], expected[stage], rtol=0, atol=0)


@pytest.mark.parametrize("missing", [-1, np.nan, 999])
def test_a_node_in_no_mask_needs_no_label(read, graph_arrays, missing):
    labels = np.append(graph_arrays["node_labels"][:-1], missing)
    masks = {name: array & (np.arange(60) < 59) for name, array in graph_arrays.items() if "masks" in name}
    assert read(node_labels=labels, **masks)["test"].labels.max() == 1


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"edges": None}, "it has no array edges"),
        ({"edges": np.zeros((2, 5))}, "save the transpose"),
        ({"edges": np.array([[1, 60]])}, "from 0 to 59.*got 60"),
        ({"edges": np.array([[-1, 2]])}, "got -1"),
        ({"edges": np.array([[0.5, np.nan]])}, "got 0.5"),
        ({"node_features": np.full((60, 2), 1e300)}, "too large for float32"),
        ({"node_features": np.zeros((60, 2, 2))}, r"\(nodes, features\)"),
        ({"node_features": np.array([{}] * 60)}, "not real numbers"),
        ({"node_labels": np.eye(60, 2)}, "one label for each of 60 nodes"),
        ({"node_labels": np.full(60, -1)}, "node 0 has -1"),
        ({"train_masks": np.ones((60, 2), bool)}, r"train_masks must have the shape \(splits, 60\)"),
        ({"val_masks": np.arange(60)}, "not nodes' numbers"),
        ({"test_masks": np.zeros(60, bool)}, "test_masks holds no node"),
        ({"test_masks": np.ones(60, bool)}, "node 0 is in train_masks and test_masks"),
        ({"options": {"split": 2}}, "data.split is 2, but train_masks has 2"),
    ],
)
def test_a_malformed_file_is_named_with_its_fault(read, changes, message):
    with pytest.raises(ValueError, match=f"my graph é.npz.*{message}"):
        read(**changes)


def test_only_the_first_node_of_a_chain_shows_its_class():
    graphs = GraphData("chains", length=25).graphs
    assert [int(graph.mask.sum()) for graph in graphs.values()] == [50, 100, 850]
    assert (sum(graph.mask.int() for graph in graphs.values()) == 1).all()
    features, (sources, targets), labels, *_ = graphs["train"]
    firsts = features.any(1).nonzero()[:, 0]
    assert firsts.tolist() == list(range(0, 1000, 25)) == sorted(set(range(1000)) - set(targets.tolist()))
    assert torch.equal(features[firsts].argmax(1), labels[firsts]) and labels.sum() == 500
    assert torch.equal(labels[sources], labels[targets]) and torch.equal(sources + 1, targets)


def test_a_maze_is_labelled_with_the_largest_component_which_holds_the_mark():
    features, edges, labels, _, batch, *_ = GraphData("mazes", test_side=30, test_mazes=5).graphs["test"]
    assert edges.shape[1] / (5 * 4 * 30 * 29) == pytest.approx(0.5, abs=0.02)
    _, parts = connected_components(coo_array((np.ones(edges.shape[1]), edges.int().numpy()), (4500, 4500)))
    marks = features[:, 0].nonzero()[:, 0]
    assert batch[marks].tolist() == list(range(5))
    assert labels.tolist() == np.isin(parts, parts[marks]).tolist()
    assert labels.view(5, -1).sum(1).tolist() == [np.bincount(maze).max() for maze in parts.reshape(5, -1)]


def test_mazes_depend_on_the_split_and_the_stage_alone():
    def edges(stage, **options):
        return edge_list(GraphData("mazes", test_side=10, test_mazes=32, **options).graphs[stage])

    assert edges("test") == edges("test", mazes=3) != edges("test", split=1)
    assert edges("train") != edges("val") != edges("test") != edges("train")


def test_scores_with_ties_and_unequal_classes():
    generator = torch.Generator().manual_seed(0)
    labels = (torch.rand(200, generator=generator) < 0.2).long()
    margins = 30 * (labels + torch.randn(200, generator=generator)).round()  # a softmax would saturate
    found = Classification().score(torch.stack([torch.zeros(200), margins], 1), labels)
    positives, negatives = margins[labels == 1].numpy(), margins[labels == 0].numpy()
    wins = mannwhitneyu(positives, negatives).statistic
    assert found["auc"] == pytest.approx(wins / (len(positives) * len(negatives)))
    assert found["balanced_accuracy"] == pytest.approx(((positives > 0).mean() + (negatives <= 0).mean()) / 2)
    absent = Classification().score(torch.eye(3)[[0, 1, 2]], torch.tensor([0, 0, 2]))
    assert absent["balanced_accuracy"] == 0.75 and "auc" not in absent
