"""What commit c734da5 wrote must open in every later release. Never regenerate it; add a migration."""

import csv
import shutil
from pathlib import Path

import pytest
import torch
from reference import assert_near
from torch import nn

import torch_nemo as nemo
from torch_nemo.cli import main
from torch_nemo.pyg import EquilibriumConv

THREE = Path(__file__).with_name("3")
TIGHT = nemo.Auto(tol=1e-6)
LAYERS = {
    "rnn": lambda: nemo.ContractingRNN(3, 4),
    "rnn_options": lambda: nemo.ContractingRNN(
        3, 4, -0.5, "relu", batch_first=True, constraint="diagonal", eta=torch.tensor([1.0, 2, 3, 4])
    ),
    "rnn_oscillating": lambda: nemo.ContractingRNN(3, 4, 0.6, oscillate=True, eta="learn", bias=False),
    "stack": lambda: nemo.nn.RNNStack(
        nn.Linear(3, 4),
        nemo.nn.Residual(nemo.ContractingRNN(4, 3, oscillate=True), nn.Linear(6, 4), nn.GELU()),
        nemo.ContractingRNN(4, 2),
    ),
    "pyg": lambda: EquilibriumConv(3, 4, solver=TIGHT),
    "pyg_options": lambda: EquilibriumConv(
        -1, 4, ["mean", "max"], edge_dim=2, gamma=0.5, eta="learn", flow="target_to_source", solver=TIGHT
    ),
    "dense": lambda: nemo.Equilibrium(
        3, 6, -0.5, solver=nemo.PeacemanRachford(tol=1e-6), backward_solver=nemo.Anderson(tol=1e-6)
    ),
    "conv": lambda: nemo.EquilibriumConv2d(2, 3, eta="learn", solver=nemo.ForwardStep(0.5, tol=1e-6)),
}
#: What each task's checkpoint predicts from.
RUNS = {
    "samples": ["--input=nodes.csv"],
    "nodes": ["--input=nodes.csv", "--data.edges=edges.csv"],
    "graphs": ["--input=nodes.csv", "--data.edges=edges.csv"],
    "series": ["--input=log.csv"],
}


def output_and_gradient(call, inputs):
    u = inputs[0].clone().requires_grad_()
    x = call(u, *inputs[1:])
    x = x[0] if isinstance(x, tuple) else x
    return [x.detach(), *torch.autograd.grad(x.square().sum(), u)]


def expected(name):
    return torch.load(THREE / "outputs.pt", weights_only=True)[name]


def check(call, name, tolerance=1e-3):
    saved = expected(name)
    assert_near(output_and_gradient(call, saved["inputs"]), saved["results"], tolerance)


@pytest.mark.parametrize("name", LAYERS)
def test_a_state_dict(name):
    layer = LAYERS[name]()
    layer.load_state_dict(torch.load(THREE / f"state_dicts/{name}.pt", weights_only=True))
    check(layer, name)


@pytest.mark.parametrize("name", LAYERS)
def test_a_pickled_layer(name):
    layer = torch.load(THREE / f"modules/{name}.pt", weights_only=False)
    check(layer, name)
    LAYERS[name]().load_state_dict(layer.state_dict())
    for part in layer.modules():
        if hasattr(part, "reset_parameters"):
            part.reset_parameters()


@pytest.mark.parametrize("name", LAYERS)
def test_an_exported_program(name):
    check(torch.export.load(THREE / f"programs/{name}.pt2").module(), name)


@pytest.mark.parametrize("name", ["stack", "rnn_options", "conv"])
def test_a_frozen_model_as_a_pickle_and_as_a_state_dict(name):
    loaded = nemo.deploy.freeze(LAYERS[name]())
    loaded.load_state_dict(torch.load(THREE / f"state_dicts/frozen_{name}.pt", weights_only=True))
    for frozen in (loaded, torch.load(THREE / f"modules/frozen_{name}.pt", weights_only=False)):
        saved = expected(name)
        output = frozen(*saved["inputs"])
        assert_near(output[0] if isinstance(output, tuple) else output, saved["results"][0], 1e-3)


@pytest.mark.parametrize("name", ["samples", "series"])
def test_a_pickled_trained_model(name):
    check(torch.load(THREE / f"modules/trained_{name}.pt", weights_only=False), f"trained_{name}", 2e-2)


@pytest.mark.parametrize("name", RUNS)
def test_a_checkpoint_predicts_as_it_did_and_resumes(tmp_path, monkeypatch, name):
    monkeypatch.chdir(shutil.copytree(THREE / "runs", tmp_path / "copy"))
    checkpoint = f"--ckpt_path={name}.ckpt"
    assert main(["predict", checkpoint, *RUNS[name], "--out=now.csv"]) == 0
    now, then = (
        csv.DictReader(Path(path).read_text().splitlines()) for path in ("now.csv", f"{name}_out.csv")
    )
    for new, old in zip(now, then, strict=True):
        assert list(new) == list(old) and all(map(same_cell, new.values(), old.values()))
    data = [flag.replace("--input", "--data.root") for flag in RUNS[name]]
    assert main(["fit", checkpoint, "--trainer.max_epochs=3", *data]) == 0


def same_cell(new, old):
    return new == old or float(new) == pytest.approx(float(old), rel=2e-3, abs=1e-3)


@pytest.mark.parametrize("name", RUNS)
def test_a_saved_config_runs(tmp_path, monkeypatch, name):
    monkeypatch.chdir(shutil.copytree(THREE / "runs", tmp_path / "copy"))
    assert main(["fit", f"--config={name}.yaml"]) == 0
    assert Path(f"runs_{name}/last.ckpt").is_file()
