"""What commit 9205bbe wrote must open in every later release. Never regenerate it; add a migration."""

import csv
import shutil
from pathlib import Path

import pytest
import torch
from reference import assert_near
from torch import nn

import torch_nemo as nemo
from torch_nemo.cli import main

TWO = Path(__file__).with_name("2")
EXPECTED = torch.load(TWO / "outputs.pt", weights_only=True)
TIGHT = nemo.Auto(tol=1e-6)
LAYERS = {
    "graph": lambda: nemo.EquilibriumGraphConv(3, 4, solver=TIGHT),
    "graph_options": lambda: nemo.EquilibriumGraphConv(
        3, 4, ["mean", "max"], edge_dim=2, gamma=0.9, activation="tanh", eta="learn", solver=TIGHT
    ),
    "graph_symmetric": lambda: nemo.EquilibriumGraphConv(
        3, 4, "symmetric", gamma=0.8, constraint="diagonal", bias=False, solver=TIGHT
    ),
    "conv1d": lambda: nemo.EquilibriumConv1d(
        2, 3, 5, 2, padding_mode="circular", activation="elu", solver=TIGHT
    ),
    "conv3d": lambda: nemo.EquilibriumConv3d(1, 2, (3, 1, 3), eta="learn", solver=TIGHT),
}
TRAINED = ["trained_graph", "trained_pictures", "trained_table", "classifier", "node_classifier"]
#: The file that each checkpoint was trained on.
RUNS = {"kind": "pets.csv", "weight": "pets.csv", "graph": "graph.npz", "pictures": "pictures"}


def check(call, name, tolerance=1e-3):
    u, *others = EXPECTED[name]["inputs"]
    u = u.clone().requires_grad_()
    x = call(u, *others)
    found = [x, *torch.autograd.grad(x.square().sum(), u)]
    assert_near(found, [EXPECTED[name]["output"], EXPECTED[name]["gradient"]], tolerance)


@pytest.mark.parametrize("name", LAYERS)
def test_a_state_dict(name):
    layer = LAYERS[name]()
    layer.load_state_dict(torch.load(TWO / f"state_dicts/{name}.pt", weights_only=True))
    check(layer, name)


@pytest.mark.parametrize("name", LAYERS)
def test_a_pickled_layer(name):
    check(torch.load(TWO / f"modules/{name}.pt", weights_only=False), name)


@pytest.mark.parametrize("name", TRAINED)
def test_a_pickled_trained_model(name):
    # These solve at the default tolerance, which at gamma 0.99 leaves an error of up to 1% in each solve.
    check(torch.load(TWO / f"modules/{name}.pt", weights_only=False), name, tolerance=2e-2)


@pytest.mark.parametrize("name", LAYERS)
def test_an_exported_program(name):
    check(torch.export.load(TWO / f"programs/{name}.pt2").module(), name)


def test_a_frozen_model_as_a_pickle_and_as_a_state_dict():
    layers = (
        nemo.EquilibriumConv1d(2, 3, 3, 2),
        nn.Flatten(),
        nemo.Equilibrium(15, 4, activation="tanh", eta="learn"),
    )
    loaded = nemo.deploy.freeze(nn.Sequential(*layers))
    loaded.load_state_dict(torch.load(TWO / "state_dicts/frozen.pt", weights_only=True))
    for frozen in (loaded, torch.load(TWO / "modules/frozen.pt", weights_only=False)):
        assert_near(frozen(*EXPECTED["frozen"]["inputs"]), EXPECTED["frozen"]["output"], 1e-3)


@pytest.mark.parametrize("name", RUNS)
def test_a_checkpoint_predicts_as_it_did_and_resumes(tmp_path, monkeypatch, name):
    monkeypatch.chdir(TWO)
    checkpoint, out = f"--ckpt_path={name}.ckpt", tmp_path / "out.csv"
    assert main(["predict", checkpoint, f"--input={RUNS[name]}", f"--out={out}"]) == 0
    now, then = (csv.DictReader(path.read_text().splitlines()) for path in (out, TWO / f"{name}.csv"))
    figure = "prediction" if name == "weight" else "probability"
    for new, old in zip(now, then, strict=True):
        assert float(new.pop(figure)) == pytest.approx(float(old.pop(figure)), rel=2e-3)
        assert new == old
    flags = [f"--data.root={RUNS[name]}", f"--trainer.default_root_dir={tmp_path}"]
    assert main(["fit", checkpoint, "--trainer.max_epochs=3", *flags]) == 0


@pytest.mark.parametrize("name", ["graph", "pictures"])
def test_a_saved_config_runs(tmp_path, monkeypatch, name):
    monkeypatch.chdir(shutil.copytree(TWO, tmp_path / "copy"))
    assert main(["fit", f"--config={name}.yaml"]) == 0
    assert Path(f"runs_{name}/last.ckpt").is_file()
