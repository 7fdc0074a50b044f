"""A new task needs its own model, data and prediction, and one line that registers it."""

import re
from pathlib import Path

import torch
from torch import nn

import torch_nemo.cli
from torch_nemo.training import tasks
from torch_nemo.training.batches import Batches
from torch_nemo.training.data_module import TaskData
from torch_nemo.training.learner import Learner
from torch_nemo.training.networks.building import LayerConfig, build_stages, complete
from torch_nemo.training.networks.entries import Flow
from torch_nemo.training.task import Task


def bits_of(numbers, bits):
    return (numbers[:, None] >> torch.arange(bits) & 1).float()


class OddData(TaskData):
    has_plain_options = True

    def __init__(self, name: str = "odd", bits: int = 5, batch_size: int = 4):
        super().__init__()
        self.save_hyperparameters()
        self.bits = bits

    def describe(self):
        return f"numbers of {self.bits} bits"

    def train_dataloader(self):
        return Batches(2**self.bits, lambda numbers: (bits_of(numbers, self.bits), numbers % 2), self.shard)

    val_dataloader = test_dataloader = train_dataloader


class OddModel(Learner):
    task_name, data_facts = "odd", ("bits",)

    def __init__(
        self,
        bits: int,
        layers: list[LayerConfig] = (),
        lr: float = 0.3,
        weight_decay: float = 0.0,
        monitor: str = "loss",
    ):
        super().__init__()
        layers = complete(layers)
        self.save_hyperparameters()
        self.network = nn.Sequential(
            *(m for stage in build_stages(layers, Flow("samples", (bits,)), 2) for m in stage)
        )

    def outputs_and_targets(self, batch):
        return self.network(batch[0]), batch[1]


def predict_odd(trained, request):
    numbers, model = torch.tensor(list(map(int, request.path.read_text().split()))), trained.model
    return model.objective.columns(model.network(bits_of(numbers, model.hparams["bits"])), ["even", "odd"])


def test_a_toy_task_goes_through_fit_test_and_predict(run, predict):
    tasks.TASKS.append(Task("numbers", OddModel, OddData, ("odd",), predict_odd))
    try:
        trained = run(
            "fit", "--data.name=odd", "--data.bits=4", "--trainer.max_epochs=4", "--model.layers=[]"
        )
        assert trained.summary["test_accuracy"] == 1 and "best_epoch" in trained.summary
        assert run("test", "--ckpt_path=last").summary == trained.summary
        Path("numbers.txt").write_text("3 8")
        assert [row["label"] for row in predict("numbers.txt")] == ["odd", "even"]
    finally:
        tasks.TASKS.pop()


def test_the_command_names_no_task():
    for path in Path(torch_nemo.cli.__file__).parent.rglob("*.py"):
        assert not re.search(r"training\.tasks\.|SampleModel|NodeModel", path.read_text(encoding="utf-8")), (
            path
        )
