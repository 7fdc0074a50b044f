"""Files saved by a release must open in every later one. Never regenerate them; add a migration."""

from pathlib import Path

import torch
from torch import nn

import torch_nemo as nemo
from torch_nemo.cli import main
from torch_nemo.training import load_model

ONE = Path(__file__).with_name("1")


def layers():
    return nn.Sequential(
        nemo.EquilibriumConv2d(1, 2, stride=2, eta="learn", activation=nn.LeakyReLU(0.1)),
        nemo.EquilibriumConv2d(2, 2, padding_mode="circular", gamma=-0.5, bias=False, activation="softplus"),
        nn.Flatten(),
        nemo.Equilibrium(18, 4, constraint="diagonal", eta=torch.ones(4), activation="tanh"),
        nemo.Equilibrium(4, 3),
    )


def test_a_state_dict_of_format_1():
    model, expected = layers(), torch.load(ONE / "outputs.pt", weights_only=True)
    model.load_state_dict(torch.load(ONE / "state_dict.pt", weights_only=True))
    torch.testing.assert_close(model(expected["input"]), expected["state_dict"], rtol=0, atol=2e-3)


def test_a_checkpoint_of_format_1():
    expected = torch.load(ONE / "outputs.pt", weights_only=True)
    logits = load_model(ONE / "last.ckpt")(expected["input"])
    torch.testing.assert_close(logits, expected["checkpoint"], rtol=0, atol=2e-3)


def test_a_run_of_format_1_resumes_and_its_config_runs(tmp_path):
    flags = [f"--data.root={ONE / 'data.npz'}", f"--trainer.default_root_dir={tmp_path}"]
    assert main(["fit", f"--ckpt_path={ONE / 'last.ckpt'}", "--trainer.max_epochs=3", *flags]) == 0
    assert len((tmp_path / "metrics.csv").read_text().splitlines()) == 1 + 3
    assert main(["fit", f"--config={ONE / 'config.yaml'}", *flags]) == 0
