"""The scripts behind docs/graph-results.md."""

import importlib
from pathlib import Path

import numpy as np
import pytest
import torch

pytestmark = pytest.mark.filterwarnings("ignore:`torch.jit.script` is deprecated")


@pytest.fixture
def script(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    pytest.importorskip("torch_geometric")
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "experiments")
    return importlib.import_module


@pytest.mark.parametrize(
    ("name", "aggr"), [("PassingSAGE", "max"), ("ResidualSAGE", "mean"), ("GCN", "symmetric")]
)
def test_an_explicit_network_sees_as_many_hops_as_it_has_layers(script, name, aggr):
    networks = script("graphs.explicit_networks")
    torch.manual_seed(0)
    kind = getattr(networks, name)
    network = kind(1, 2, networks.Recipe(kind, 3, 16, aggr))
    path = torch.stack([torch.arange(6), torch.arange(1, 7)])
    changed = network(torch.eye(7, 1), path) != network(torch.zeros(7, 1), path)
    assert changed.any(1).tolist() == [True] * 4 + [False] * 3


def test_a_table_is_trained_once_and_then_read(script, monkeypatch, capsys):
    results = script("graphs.results")
    shallow = results.Explicit(results.Recipe(results.PassingSAGE, 2, 2, "mean"), lr=0.01, epochs=1)
    monkeypatch.setitem(results.TABLES, "chains", results.Table("accuracy", {shallow: 1}))
    results.main(["chains"])
    first = capsys.readouterr().out
    name, _, _, accuracy, *_ = (cell.strip() for cell in first.splitlines()[2].strip("|").split("|"))
    assert name == "2 layers" and 45 < float(accuracy) < 55
    monkeypatch.setattr(results, "train", None)
    results.main(["chains"])
    assert capsys.readouterr().out == first
    run = results.Run("chains", 0, shallow)
    right = script("graphs.figures").correct(run, results.Path("runs/graphs"), run.data().graphs["test"])
    assert 0.45 < right.mean() < 0.55


def test_the_distance_along_a_chain_is_the_place_in_it(script):
    graph = script("graphs.runs").Run("chains", 0).data(length=7).graphs["test"]
    assert np.array_equal(script("graphs.figures").distances(graph), np.arange(280) % 7)
