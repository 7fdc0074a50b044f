import csv
import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
import yaml

from torch_nemo.cli import main
from torch_nemo.training import SampleModel, load_model
from torch_nemo.training.saved_run import SavedRun

ROOT = Path(__file__).parents[2]


def weights(path):
    return torch.cat([parameter.detach().flatten() for parameter in load_model(path).parameters()])


def metrics(folder):
    return list(csv.DictReader((folder / "metrics.csv").read_text().splitlines()))


def test_fit_with_no_arguments_learns_the_sample(capsys):
    assert main(["fit"]) == 0
    out, err = capsys.readouterr()
    folder = Path("runs")
    summary = json.loads((folder / "summary.json").read_text())
    assert summary["test_accuracy"] >= 0.92
    assert summary["parameters"] == 784 * 100 + 100 * 100 + 100 + 100 * 10 + 10
    assert summary["data"] == "mnist_sample"
    assert err == ""
    assert "sample of MNIST" in out and "Epoch" in out and "Tip" not in out
    assert out.splitlines()[-1] == f"Test accuracy: {summary['test_accuracy']:.2%}"
    assert sorted(os.listdir(folder)) == [
        "config.yaml",
        "curves.png",
        "last.ckpt",
        "metrics.csv",
        "summary.json",
    ]
    assert (folder / "curves.png").read_bytes().startswith(b"\x89PNG")
    last = {name: float(value) for name, value in metrics(folder)[-1].items()}
    assert last["forward_iterations"] > 1 and last["backward_iterations"] > 1
    assert last["forward_residual"] < 0.1 and last["log_norm"] <= 0.95


@pytest.mark.parametrize(
    "config",
    [path for path in sorted(ROOT.glob("configs/*.yaml")) if "model" in yaml.safe_load(path.read_bytes())],
    ids=lambda path: path.name,
)
def test_shipped_config_runs(run, config, graph_arrays):
    np.savez("rings.npz", **graph_arrays)
    small = {
        "graph": ["--data.root=rings.npz"],
        "chains": ["--data.length=10"],
        "mazes": ["--data.val_side=5", "--data.test_side=5"],
    }
    images = ["--data.name=mnist_sample", "--data.val_size=1", "--data.batch_size=2"]
    options = yaml.safe_load(config.read_bytes())["data"]
    if options["name"] == "series":
        header = ",".join([options["inputs"], options["target"], "uVal", "yVal"])
        np.savetxt(
            "log.csv", np.random.default_rng(0).random((300, 4)), delimiter=",", header=header, comments=""
        )
        small["series"] = [
            "--data.root=log.csv",
            "--data.rows=:200",
            "--data.test_rows=200:",
            "--data.window=50",
        ]
    data = small.get(options["name"], images)
    result = run("fit", "--config", config, *data, "--trainer.max_steps=2", "--trainer.limit_test_batches=1")
    assert metrics(result.folder)[-1]["step"] == "2"


def test_seed_decides_the_result_and_runs_never_overwrite(run, tiny):
    first = run("fit", *tiny, "--data.shift=1")
    saved = first.checkpoint.read_bytes()
    again = run("fit", "--config", first.folder / "config.yaml")
    other = run("fit", *tiny, "--data.shift=1", "--seed_everything=1")
    assert [result.folder.name for result in (first, again, other)] == ["runs", "run_2", "run_3"]
    assert first.checkpoint.read_bytes() == saved
    assert torch.equal(weights(first.checkpoint), weights(again.checkpoint))
    assert not torch.equal(weights(first.checkpoint), weights(other.checkpoint))


@pytest.mark.parametrize("precision", ["32-true", "64-true"])
def test_checkpoint_alone_gives_the_same_accuracy(run, tiny, precision):
    fitted = run("fit", *tiny, "--trainer.precision", precision)
    assert run("test", "--ckpt_path", fitted.checkpoint).summary == fitted.summary
    model = load_model(fitted.checkpoint)
    assert type(model) is torch.nn.Sequential and not model.training
    assert model[-1].weight.dtype == (torch.float64 if precision == "64-true" else torch.float32)
    inputs, labels = SavedRun(fitted.checkpoint).data().splits["test"]
    correct = model(inputs.to(model[-1].weight.dtype) / 255).argmax(1) == labels
    assert fitted.summary["test_accuracy"] == pytest.approx(correct.float().mean().item(), abs=1e-6)


def test_run_killed_while_saving_resumes_to_the_same_weights(run, tiny, monkeypatch, capsys):
    def die_in_second_epoch(checkpoint, path):
        torch.save(checkpoint, path)
        if checkpoint["epoch"] == 1:
            os.truncate(path, 100)
            raise SystemExit

    with monkeypatch.context() as patch, pytest.raises(SystemExit):
        patch.setattr("lightning.fabric.plugins.io.torch_io._atomic_save", die_in_second_epoch)
        main(["fit", *tiny, "--data.shift=1"])
    capsys.readouterr()
    assert torch.load("runs/last.ckpt", weights_only=True)["epoch"] == 0
    resumed, whole = run("fit", "--ckpt_path", "runs/last.ckpt"), run("fit", *tiny, "--data.shift=1")
    assert torch.equal(weights(resumed.checkpoint), weights(whole.checkpoint))
    assert [row["epoch"] for row in metrics(resumed.folder)] == ["1", "2", "3"]


def test_flags_win_over_a_checkpoint_or_are_refused(run, refusal, tiny):
    path = run("fit", *tiny).checkpoint
    longer = ["fit", "--ckpt_path", path, "--trainer.max_epochs=5", "--trainer.default_root_dir=other"]
    frozen = run(*longer, "--model.lr=1e-12")
    assert frozen.summary["epochs"] == 5
    torch.testing.assert_close(weights(frozen.checkpoint), weights(path))
    assert not torch.allclose(weights(run(*longer).checkpoint), weights(path))

    loose = run(*longer, "--model.layers=[{type: dense, width: 8, tol: 0.5}]")
    first, *_, last = (float(row["forward_iterations"]) for row in metrics(loose.folder))
    assert last < first

    test = ["test", "--ckpt_path", path]
    line = refusal(*test, "--model.layers=[{type: dense, width: 8, gamma: 0.5}]")
    assert "gamma is 0.5" in line and "0.95" in line
    assert "shape is (1, 28, 28)" in refusal(*test, "--data.name=mnist_sample")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda saved: saved.update(torch_nemo_format=99), "format 99"),
        (lambda saved: saved.pop("torch_nemo_format"), "not a torch-nemo checkpoint"),
        (lambda saved: saved.update(extra=subprocess.CompletedProcess([], 0)), "plain values"),
        (lambda saved: saved["hyper_parameters"].update(_instantiator="builtins.print"), "_instantiator"),
        (lambda saved: saved["hyper_parameters"].update(layers=[{"class_path": "a.B"}]), "type must be"),
    ],
)
def test_foreign_checkpoint_is_refused(run, refusal, tiny, change, message):
    saved = torch.load(run("fit", *tiny, "--trainer.max_epochs=1").checkpoint, weights_only=True)
    change(saved)
    torch.save(saved, "changed.ckpt")
    assert message in refusal("test", "--ckpt_path", "changed.ckpt")
    with pytest.raises(ValueError, match=message):
        load_model("changed.ckpt")


def test_validation_and_checkpoints_are_optional(run, tiny):
    result = run("fit", *tiny, "--data.val_size=0", "--trainer.enable_checkpointing=false")
    assert result.summary["val_accuracy"] is None
    assert not result.checkpoint.exists()


def test_epochs_without_validation_show_none(run, tiny):
    rows = metrics(run("fit", *tiny, "--trainer.check_val_every_n_epoch=2").folder)
    assert [bool(row["val_accuracy"]) for row in rows] == [False, True, False]


def test_a_trial_run_leaves_nothing(tiny):
    assert main(["fit", *tiny, "--trainer.fast_dev_run=true"]) == 0
    assert not Path("runs").exists()


@pytest.mark.parametrize(
    ("flags", "named"),
    [
        (["--trainer.barebones=true"], "barebones"),
        (["--trainer.max_epochs=-1"], "needs an end"),
        (["--trainer.callbacks+=EarlyStopping", "--trainer.callbacks.monitor=nope"], "nope"),
    ],
)
def test_trainer_flags_that_cannot_work_are_named(refusal, tiny, flags, named):
    assert named in refusal("fit", *tiny, *flags)


def test_divergence_is_reported(refusal, tiny):
    layers = "--model.layers=[{type: dense, width: 8, recurrent: false}]"
    assert "diverged" in refusal("fit", *tiny, layers, "--model.lr=1e30")


def test_two_processes_match_one_on_the_joined_batch(run, tiny):
    # With 33 test samples, the second process's last batch is empty.
    flags = ["--data.batch_size=8", "--trainer.devices=2", "--trainer.default_root_dir=two"]
    done = subprocess.run(
        [sys.executable, "-m", "torch_nemo", "fit", *tiny, *flags],
        capture_output=True,
        text=True,
        timeout=180,
        env={**os.environ, "OMP_NUM_THREADS": "1", "MASTER_ADDR": "127.0.0.1"},
    )
    assert done.returncode == 0, done.stderr
    assert "Warning" not in done.stderr
    assert done.stdout.count("Test accuracy") == 1
    assert len(os.listdir("two")) == 5
    one, two = run("fit", *tiny), json.loads(Path("two/summary.json").read_text())
    torch.testing.assert_close(weights("two/last.ckpt"), weights(one.checkpoint), atol=1e-3, rtol=0)
    for name in ("test_accuracy", "val_accuracy", "test_loss"):
        assert two[name] == pytest.approx(one.summary[name], abs=1e-3)


def test_lightning_loads_the_checkpoint_too(run, tiny):
    path = run("fit", *tiny).checkpoint
    inputs = torch.rand(2, 1, 6, 6)
    model = SampleModel.load_from_checkpoint(path, map_location="cpu", weights_only=True)
    assert torch.equal(model(inputs), load_model(path)(inputs))


@pytest.mark.parametrize("weight_decay", [0, 20])
def test_the_feedback_lives_at_a_negative_gamma_under_any_weight_decay(run, tiny, weight_decay):
    trained = run("fit", *tiny, "--model.layers.gamma=-0.5", f"--model.weight_decay={weight_decay}")
    layer = next(module for module in load_model(trained.checkpoint).modules() if hasattr(module, "raw_A"))
    assert layer.A.count_nonzero() > 4 * 8


def test_a_run_says_once_that_its_feedback_has_died(tiny, monkeypatch):
    monkeypatch.setattr("torch_nemo.nn.weights.ConstrainedWeights.drop", lambda *unused: 0.0)
    with pytest.warns(UserWarning, match="has died in 100% of its units") as caught:
        assert main(["fit", *tiny, "--model.layers.gamma=-2"]) == 0
    assert len(caught) == 1
