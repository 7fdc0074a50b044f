"""A short `fit` of each task on the device. Its checkpoint must score the same on the CPU."""

import numpy as np
import pytest
from devices import target

pytest.importorskip("lightning")
import simulated_trainer
from command_fixtures import arrays, graph_arrays, isolated, run  # noqa: F401 (they are fixtures)

from torch_nemo.training.learner import Learner

pytestmark = pytest.mark.device_only

LINKED = ["--data.root=nodes.csv", "--data.edges=edges.csv", "--data.id=name", "--data.target=y"]
GRAPH_LAYER = "--model.layers=[{type: graph, width: 4, gamma: 0.7}]"
RUNS = {
    "images": [
        "--data.name=npz",
        "--data.root=images.npz",
        "--model.layers=[{type: conv, width: 2}, {type: dense, width: 8}]",
    ],
    "table": ["--data.root=log.csv", "--data.target=y", "--data.batch_size=100"],
    "nodes": ["--data.name=graph", "--data.root=rings.npz", "--data.steps_per_epoch=2", GRAPH_LAYER],
    "graphs": [*LINKED, "--data.group=part", "--data.batch_size=32", GRAPH_LAYER],
    "series": [
        "--data.name=series",
        "--data.root=log.csv",
        "--data.target=y",
        "--data.steps_per_epoch=2",
        "--data.window=20",
    ],
}


@pytest.fixture(autouse=True)
def files(isolated, arrays, graph_arrays):  # noqa: F811
    def write(name, header, *columns):
        np.savetxt(name, np.stack(columns, 1), "%g", ",", header=header, comments="")

    np.savez("images.npz", **arrays)
    np.savez("rings.npz", **graph_arrays)
    u, nodes = np.random.default_rng(0).normal(size=200), np.arange(200)
    write("log.csv", "u,y", u, np.convolve(np.tanh(u), [1, 0.5, 0.2])[:200])
    write("nodes.csv", "name,part,u,y", nodes, nodes // 2, u, u.reshape(-1, 2).sum(1).repeat(2))
    write("edges.csv", "from,to", nodes[::2], nodes[1::2])


@pytest.fixture
def trained_on(monkeypatch):
    """The devices that the models were on when their training began."""
    devices, usual = [], Learner.on_train_start
    monkeypatch.setattr(Learner, "on_train_start", lambda self: devices.append(self.device) or usual(self))
    if target.device.type == simulated_trainer.NAME:
        simulated_trainer.install(monkeypatch)
    return devices


def accelerator_flags():
    devices = f"[{target.device.index}]" if target.device.type == "cuda" else 1
    return [f"--trainer.accelerator={target.device.type}", f"--trainer.devices={devices}"]


@pytest.mark.parametrize("name", RUNS)
@pytest.mark.parametrize("precision", [pytest.param("32-true", marks=pytest.mark.quick), "bf16-mixed"])
def test_a_short_fit(name, precision, trained_on, run):  # noqa: F811
    flags = [*RUNS[name], "--trainer.max_epochs=2", f"--trainer.precision={precision}"]
    fitted = run("fit", *flags, *accelerator_flags())
    assert trained_on == [target.device]
    on_cpu = ["--trainer.accelerator=cpu", "--trainer.devices=1", "--trainer.precision=32-true"]
    tested = run("test", "--ckpt_path=last", *on_cpu)
    share = 0.01 if precision == "32-true" else 0.1
    assert fitted.summary["test_loss"] == pytest.approx(tested.summary["test_loss"], rel=share)
