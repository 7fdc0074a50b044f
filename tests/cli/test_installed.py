"""What an installed copy can do with no clone at hand."""

import csv
import json
from pathlib import Path

import onnxruntime
import pytest
import torch

from torch_nemo.cli import main
from torch_nemo.training import load_model

ONE = Path(__file__).parents[1] / "formats/1"
SAVED = [f"--ckpt_path={ONE / 'last.ckpt'}"]
DATA = [f"--data.root={ONE / 'data.npz'}"]


def test_a_shipped_config_runs_by_name_and_a_file_wins(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for rate in (0.003, 0.5):
        with pytest.raises(SystemExit):
            main(["fit", "--config", "mnist_dense", "--print_config"])
        assert f"lr: {rate}\n" in capsys.readouterr().out
        Path("mnist_dense").write_text("model: {lr: 0.5}")
    assert main(["fit", "--config=mnist_dens"]) == 2
    assert "mnist_conv, " in capsys.readouterr().err


def test_certify_sweeps_radii_and_says_how_to_train_for_more(tmp_path, capsys):
    flags = [*SAVED, *DATA, f"--out={tmp_path}", "--attack_steps=1", "--samples=4", "--method=interval"]
    assert main(["certify", *flags]) == 0
    radii = [row["epsilon"] for row in json.loads((tmp_path / "certify.json").read_text())["accuracy"]]
    assert len(radii) >= 5 and radii[-1] >= 100 * radii[0] and 0.1 in radii
    assert main(["certify", *flags, "--epsilon=5"]) == 0
    assert "--model.epsilon" in capsys.readouterr().out


def test_convergence_draws_a_checkpoints_own_solver(tmp_path):
    assert main(["convergence", *SAVED, *DATA, f"--out={tmp_path}"]) == 0
    with (tmp_path / "convergence.csv").open(encoding="utf-8") as file:
        assert any("the layer's own" in row["method"] for row in csv.DictReader(file))


@pytest.mark.skipif(torch.__version__ < "2.11", reason="an older torch cannot write loops as ONNX")
def test_export_writes_the_checkpoints_network(tmp_path):
    assert main(["export", *SAVED, f"--out={tmp_path / 'new' / 'model.onnx'}"]) == 0
    u = torch.load(ONE / "outputs.pt", weights_only=True)["input"]
    output, converged = onnxruntime.InferenceSession(tmp_path / "new/model.onnx").run(
        None, {"input": u.numpy()}
    )
    assert converged.all()
    torch.testing.assert_close(torch.from_numpy(output), load_model(ONE / "last.ckpt")(u), rtol=0, atol=2e-3)
