"""The fixtures of the tests that run the command."""

import csv
import json
import multiprocessing
import os
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import numpy as np
import pytest

from torch_nemo.cli import main


@pytest.fixture(autouse=True)
def isolated(tmp_path, monkeypatch):
    """Run in an empty folder, and undo what seeding leaves in the environment."""
    monkeypatch.chdir(tmp_path)
    with mock.patch.dict(os.environ):
        yield


@pytest.fixture(scope="session")
def arrays():
    """Noisy 6×6 images in which the label's row is a little brighter."""
    rng = np.random.default_rng(0)
    arrays = {}
    for split, count in (("train", 71), ("test", 33)):
        labels = rng.integers(3, size=count).astype(np.uint8)
        images = rng.integers(200, size=(count, 6, 6)).astype(np.uint8)
        images[np.arange(count), labels] += 50
        arrays |= {f"x_{split}": images, f"y_{split}": labels}
    return arrays


@pytest.fixture(scope="session")
def tiny(arrays, tmp_path_factory):
    """The flags of a very short run."""
    path = tmp_path_factory.mktemp("data") / "tiny.npz"
    np.savez(path, **arrays)
    return [
        "--data.name=npz",
        f"--data.root={path}",
        "--data.batch_size=16",
        "--model.layers=[{type: dense, width: 8}]",
        "--model.lr=0.03",
        "--trainer.max_epochs=3",
        "--trainer.accelerator=cpu",
    ]


@pytest.fixture
def run(capsys, monkeypatch):
    """Run a command that must succeed, without the slow picture, and return what it left."""
    monkeypatch.setattr("torch_nemo.training.runs.recorder.plot_curves", lambda *args: None)

    def run(*args):
        status = main([str(arg) for arg in args])
        out, err = capsys.readouterr()
        assert (status, err) == (0, "")
        folder = Path(out.split("Outputs: ")[1].splitlines()[0])
        summary = json.loads((folder / "summary.json").read_text())
        return SimpleNamespace(out=out, folder=folder, checkpoint=folder / "last.ckpt", summary=summary)

    return run


@pytest.fixture
def refusal(capsys):
    """Run a command that must fail, and return its one line."""

    def refusal(*args):
        assert main([str(arg) for arg in args]) != 0
        (line,) = capsys.readouterr().err.splitlines()
        return line

    return refusal


@pytest.fixture
def pets():
    """The rows of ``pets.csv``, which this writes. Dogs are larger, and the weight follows the size."""
    rng, rows = np.random.default_rng(0), [["size", "weight", "city", "kind"]]
    for index in range(100):
        size = 3 + 3 * (index % 2) + rng.uniform(-1, 1)
        cells = [
            f"{size:.2f}",
            f"{1000 * size + rng.normal(0, 50):.1f}",
            ("Zürich", "Lima", "New York")[index % 3],
        ]
        rows.append([*cells, ("cat", "dog")[index % 2]])
    rows[8][0] = rows[9][2] = ""
    Path("pets.csv").write_text("".join(",".join(row) + "\n" for row in rows), encoding="utf-8")
    return rows


@pytest.fixture
def predict(capsys):
    """Run ``predict`` on the newest checkpoint, and return the rows that it wrote."""

    def predict(source, *args):
        assert main(["predict", "--ckpt_path=last", f"--input={source}", "--out=out.csv", *args]) == 0
        capsys.readouterr()
        with open("out.csv", encoding="utf-8-sig", newline="") as file:
            return list(csv.DictReader(file))

    return predict


@pytest.fixture(scope="session")
def graph_arrays():
    """Two rings of 30 nodes, whose noisy features hint at the ring, with two splits."""
    nodes = np.arange(60)
    labels, parts = nodes // 30, np.stack([nodes % 3, (nodes + 1) % 3])
    return {
        "node_features": (labels[:, None] + 2 * np.random.default_rng(0).normal(size=(60, 3))).astype("f4"),
        "node_labels": labels,
        "edges": np.stack([nodes, (nodes + 1) % 30 + 30 * labels], 1),
        **{f"{stage}_masks": parts == part for part, stage in enumerate(("train", "val", "test"))},
    }


@pytest.fixture
def in_two_processes(monkeypatch):
    """Run ``fit`` under DDP, and return its summary.

    The processes get the run pickled, as under ``ddp_spawn``, but fork from a server that has the imports.
    """
    monkeypatch.setenv("MASTER_ADDR", "127.0.0.1")
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    multiprocessing.set_forkserver_preload(["torch_nemo.cli.commands.train", "torch._dynamo"])
    strategy = "{class_path: lightning.pytorch.strategies.DDPStrategy, init_args: {start_method: forkserver}}"

    def fit(*args):
        assert main([*map(str, args), "--trainer.devices=2", f"--trainer.strategy={strategy}"]) == 0
        return json.loads(Path("runs/summary.json").read_text())

    return fit
