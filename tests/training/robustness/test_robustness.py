import json

import pytest
import torch
from lightning.pytorch import LightningModule, Trainer

from torch_nemo import certify
from torch_nemo.cli import main
from torch_nemo.training import load_model
from torch_nemo.training.robustness.attack import survives_attack, tightened
from torch_nemo.training.saved_run import SavedRun
from torch_nemo.training.splits import as_float

CONV = "--model.layers=[{type: conv, width: 3, stride: 2, gamma: 0.5}, {type: dense, width: 8, gamma: 0.5}]"


def held_out(checkpoint):
    inputs, labels = SavedRun(checkpoint).data().splits["test"]
    return as_float(inputs), labels


def test_certified_training_certifies_more(run):
    common = [
        "--data.name=mnist_sample",
        "--trainer.max_epochs=2",
        "--model.layers=[{type: dense, width: 16}]",
    ]
    plain = run("fit", *common)
    inputs, labels = held_out(plain.checkpoint)

    def share(result):
        return certify.certified(load_model(result.checkpoint), inputs, labels, 0.05).double().mean().item()

    assert "certified_accuracy" not in plain.summary
    least = share(plain) + 0.15
    for bounds in ("interval", "linear"):
        robust = run("fit", *common, "--model.epsilon=0.05", f"--model.bounds={bounds}")
        assert robust.summary["certified_accuracy"] == pytest.approx(share(robust), abs=1e-5)
        assert least < robust.summary["certified_accuracy"] < robust.summary["test_accuracy"]


def test_the_lipschitz_penalty_lowers_the_bound(run, tiny):
    runs = [run("fit", *tiny, CONV, f"--model.lipschitz_weight={weight}") for weight in (0, 0.1)]
    plain, penalised = (certify.lipschitz_bound(load_model(r.checkpoint), (1, 6, 6)) for r in runs)
    assert penalised < plain / 2


def test_the_command_brackets_the_robust_accuracy(run, tiny, capsys):
    trained = run("fit", *tiny, CONV, "--model.epsilon=0.01", "--trainer.max_epochs=8")
    args = [
        "certify",
        f"--ckpt_path={trained.checkpoint}",
        "--attack_steps=10",
        "--epsilon",
        "0.2",
        "0",
        "0.01",
    ]
    assert main(args) == 0
    out, err = capsys.readouterr()
    assert "as published" in out and "attacked" in out and not err
    figures = json.loads((trained.folder / "certify.json").read_text())
    none, small, large = figures["accuracy"]
    assert none["certified"] == none["attacked"] == pytest.approx(trained.summary["test_accuracy"], abs=1e-5)
    assert small["certified"] == pytest.approx(trained.summary["certified_accuracy"], abs=1e-5)
    assert 0 < small["certified"] <= small["attacked"] and large["attacked"] < none["attacked"]
    assert figures["lipschitz"]["per_unit"] < figures["lipschitz"]["published"]
    assert (trained.folder / "certify.png").exists()


@pytest.mark.filterwarnings("ignore:.*(LeafSpec|does not have many workers)")
def test_an_attack_inside_trainer_test_equals_a_plain_loop(run, tiny):
    checkpoint = run("fit", *tiny, CONV, "--trainer.max_epochs=8").checkpoint
    model, batch, found = tightened(load_model(checkpoint)), held_out(checkpoint), []

    def attack(inputs, labels):
        torch.manual_seed(0)
        found.append(survives_attack(model, inputs + 0, labels + 0, 0.05, (0, 1), 10))

    class Attacked(LightningModule):
        def test_step(self, batch, index):
            assert torch.is_inference_mode_enabled()
            model(batch[0])  # whatever this leaves behind must not reach the attack's graph
            attack(*batch)

    Trainer(accelerator="cpu", logger=False, enable_progress_bar=False).test(Attacked(), iter([batch]))
    attack(*batch)
    assert torch.equal(*found) and 0 < found[0].sum() < (model(batch[0]).argmax(1) == batch[1]).sum()


def test_mistakes_get_one_line(run, tiny, refusal):
    assert "ckpt_path" in refusal("certify")
    assert "nothing.ckpt" in refusal("certify", "--ckpt_path=nothing.ckpt")
    assert "--epsilon must be" in refusal("certify", "--ckpt_path=nothing.ckpt", "--epsilon=-1")
    assert "model.ramp_end" in refusal("fit", *tiny, "--model.ramp_end=2")
    assert "dropout" in refusal("fit", *tiny, "--model.epsilon=0.1", "--model.layers=[{type: dropout}]")
