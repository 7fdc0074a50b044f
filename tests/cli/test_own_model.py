"""A user's own module, optimiser and schedule."""

import csv
import sys
from pathlib import Path

import pytest
import torch
import yaml

from torch_nemo.cli import main
from torch_nemo.training import SampleModel, load_model
from torch_nemo.training.saved_run import SavedRun

SOURCE = """
import torch
import torchvision
from torch import nn

import torch_nemo as nemo
from examples.gated_layer import GatedEquilibrium

BUILT = []


class Cell(nn.Linear):
    def forward(self, z, u):
        return torch.tanh(super().forward(z) / 2 + u)


class Net(nn.Module):
    def __init__(self, width=4, gamma=0.9, outputs=3, last=None):
        super().__init__()
        BUILT.append(width)
        self.conv = nemo.EquilibriumConv2d(1, 2, gamma=gamma)
        self.narrow = nn.LazyLinear(width)
        self.gated = GatedEquilibrium(width, width)
        self.deq = nemo.DeepEquilibrium(Cell(width, width))
        self.head = nn.Sequential(nn.Linear(width, outputs), last or nn.Identity())

    def forward(self, images):
        u = self.gated(self.narrow(self.conv(images).flatten(1)))
        return self.head(self.deq(u, torch.zeros_like(u)))


def resnet(classes):
    net = torchvision.models.resnet18(num_classes=classes)
    net.conv1 = nemo.EquilibriumConv2d(1, 64, stride=2)
    return net


class Descent(torch.optim.SGD):
    pass
"""
OWN = ["--model.class_path", "my_model.Net", "--model.init_args.width", "6"]


@pytest.fixture(autouse=True)
def my_model(isolated):
    Path("my_model.py").write_text(SOURCE)
    yield
    sys.modules.pop("my_model", None)


def metrics(folder):
    with (folder / "metrics.csv").open() as file:
        return list(csv.DictReader(file))


def test_an_own_model_trains_logs_its_solves_and_goes_through_every_command(run, predict, tiny, arrays):
    trained = run("fit", *tiny, *OWN)
    assert "conv (EquilibriumConv2d), gated (GatedEquilibrium), deq (DeepEquilibrium)" in trained.out
    last = metrics(trained.folder)[-1]
    assert float(last["backward_iterations"]) > 1 and float(last["log_norm"]) <= 0.9
    assert run("test", "--ckpt_path=runs", "--config=runs/config.yaml").summary == trained.summary
    assert run("test", "--ckpt_path=runs", *OWN[:2]).summary == trained.summary
    assert run("fit", "--config=runs/config.yaml").summary["test_loss"] == trained.summary["test_loss"]

    inputs, labels = SavedRun(trained.checkpoint).data().splits["test"]
    logits = load_model("runs", module=sys.modules["my_model"].Net(6))(inputs / 255)
    assert torch.nn.functional.cross_entropy(logits, labels).item() == pytest.approx(
        trained.summary["test_loss"], rel=1e-4
    )
    rows = predict(tiny[1].partition("=")[2], "--config=runs/config.yaml")
    assert [int(row["label"]) for row in rows] == logits.argmax(1).tolist()
    assert main(["convergence", "--ckpt_path=runs", "--config=runs/config.yaml", "--out=plots"]) == 0
    with open("plots/convergence.csv") as file:
        panels = {row["panel"] for row in csv.DictReader(file)}
    assert panels == {"conv, EquilibriumConv2d", "gated, GatedEquilibrium"}


def test_a_checkpoint_builds_no_class_of_the_model(run, refusal, tiny):
    inner = "--model.init_args.last={class_path: my_model.Cell, init_args: {in_features: 1, out_features: 1}}"
    run("fit", *tiny, *OWN, "--model.init_args.last={class_path: torch.nn.Tanh}", "--trainer.max_epochs=1")
    sys.modules.pop("my_model")
    for command in ("test", "fit", "export", "certify", "convergence"):
        assert "--model.class_path my_model.Net" in refusal(command, "--ckpt_path=runs")
    for load in (load_model, SampleModel.load_from_checkpoint):
        with pytest.raises(ValueError, match="module="):
            load("runs/last.ckpt")
    assert "my_model" not in sys.modules
    assert "gamma 0.5, but" in refusal("test", "--ckpt_path=runs", *OWN, "--model.init_args.gamma=0.5")
    assert "fails on inputs of the shape (2, 1, 6, 6)" in refusal("fit", *tiny, *OWN, inner)


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--model.class_path=my_model.Nett", "no attribute 'Nett'"),
        ("--model.init_args.widht=3", "widht"),
        ("--model.init_args.outputs=2", "a logit for each of the 3 classes, and returns (2, 2)"),
        ("--model.layers.all.gamma=0.5", "has no effect on model.class_path"),
        ("--model.class_path=torch.get_num_threads", "no nn.Module"),
    ],
)
def test_a_mistake_gets_one_line_and_no_folder(refusal, tiny, flags, words):
    assert words in refusal("fit", *tiny, *OWN, flags)
    assert not Path("runs").exists()


def test_a_resnet_trains_from_a_config(run, tiny):
    model = {"class_path": "my_model.resnet", "init_args": {"classes": 10}, "lr": 1e-3}
    Path("resnet.yaml").write_text(yaml.safe_dump({"model": model, "trainer": {"max_epochs": 2}}))
    first, second = metrics(run("fit", *tiny, "--config=resnet.yaml").folder)
    assert float(second["train_loss"]) < float(first["train_loss"]) and float(second["forward_iterations"])


def test_an_own_model_fits_a_quantity_in_a_table(run, pets):
    table = ["--data.root=pets.csv", "--data.target=weight", "--data.ignore=city,kind", "--model.lr=0.1"]
    linear = ["--model=torch.nn.LazyLinear", "--model.init_args.out_features=1"]
    assert run("fit", *table, *linear).summary["test_rmse"] < 400  # The weights vary by 1,600.


def test_the_optimizer_and_the_schedule_are_those_that_were_named(run, refusal, tiny, monkeypatch):
    seen = []

    def note(model, optimizer):
        seen.append((type(optimizer), *map(optimizer.param_groups[0].get, ("lr", "weight_decay"))))

    monkeypatch.setattr(SampleModel, "on_before_optimizer_step", note)
    named = ["--optimizer", "SGD", "--optimizer.lr", "0.1", "--optimizer.momentum=0.9"]
    named += ["--lr_scheduler=StepLR", "--lr_scheduler.step_size=1", "--lr_scheduler.gamma=0.5"]
    whole = run("fit", *tiny, *named)
    assert list(dict.fromkeys(seen)) == [(torch.optim.SGD, rate, 0) for rate in (0.1, 0.05, 0.025)]
    run("fit", *tiny, *named, "--trainer.max_epochs=1")
    assert "optimizer.lr is 0.2, but" in refusal("fit", "--ckpt_path=last", "--optimizer.lr=0.2")
    assert "optimizer is torch.optim.Adam, but" in refusal("fit", "--ckpt_path=last", "--optimizer=Adam")
    resumed = run("fit", "--ckpt_path=last", "--trainer.max_epochs=3")
    assert resumed.summary["test_loss"] == whole.summary["test_loss"]

    seen.clear()
    plateau = [
        "--lr_scheduler=ReduceLROnPlateau",
        "--lr_scheduler.monitor=train_loss",
        "--lr_scheduler.mode=max",
    ]
    run("fit", *tiny, *plateau, "--lr_scheduler.patience=0")
    assert list(dict.fromkeys(seen)) == [(torch.optim.AdamW, rate, 0.01) for rate in (0.03, 0.003)]


def test_an_own_optimizer_must_be_named_again(run, refusal, tiny):
    run("fit", *tiny, "--optimizer=my_model.Descent", "--trainer.max_epochs=1")
    assert "my_model.Descent, and a checkpoint builds no class" in refusal("fit", "--ckpt_path=last")
    assert run("fit", "--ckpt_path=last", "--config=runs/config.yaml", "--trainer.max_epochs=2")
    assert run("test", "--ckpt_path=last").summary["epochs"] == 2
