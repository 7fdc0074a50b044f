import csv
import json
import shutil
import statistics
import subprocess
import sys
from pathlib import Path

import pytest

from torch_nemo.cli import main
from torch_nemo.cli.sweeps.grid import grid, split_values
from torch_nemo.training.runs.differences import differing


@pytest.fixture(autouse=True)
def one_thread(isolated, monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "1")


def summaries(folder):
    return {path.parent.name: json.loads(path.read_text()) for path in Path(folder).glob("*/summary.json")}


def rows(folder):
    with open(Path(folder) / "compare.csv") as file:
        return list(csv.DictReader(file))


def test_a_killed_sweep_goes_on_and_a_failed_run_stops_no_other(run, refusal, tiny, capsys):
    flags = ["sweep", *tiny, "--trainer.max_epochs=40", "--vary", "model.lr=1e38,0.03", "--out", "my study"]
    command = [sys.executable, "-m", "torch_nemo", *flags]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as sweep:
        printed = "".join(iter(lambda: (line := sweep.stdout.readline()) * ("Epoch 3:" not in line), ""))
        sweep.kill()
    assert "[1/2] model.lr=1e38" in printed and "Failed: " in printed and not summaries("my study")

    flags[flags.index("model.lr=1e38,0.03")] = "model.lr=0.03"
    assert main(flags) == 0
    out = capsys.readouterr().out
    assert "resuming" in out and "Epoch 1:" not in out
    unbroken = run("fit", *tiny, "--trainer.max_epochs=40").summary
    assert summaries("my study")["lr=0.03"]["test_loss"] == unbroken["test_loss"]
    assert main(flags) == 0 and "skipped" in capsys.readouterr().out
    assert "trainer.max_epochs 40, and now it is 3" in refusal(*flags, "--trainer.max_epochs=3")
    assert main(["compare", "my study"]) == 0 and "not finished: my study/lr=1e38" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("varied", "words"),
    [
        ("model.layers.all.gamma=0.5,1.5", "with model.layers.all.gamma=1.5: model.layers[0]: gamma"),
        ("model.layers.all.solver=auto,forwardstep", "forwardstep"),
        ("data.val_size=5,500", "data.val_size must be below"),
        ("seed_everything=0,x", "seed_everything=x"),
        ("model.lrr=1,2", "model.lrr"),
        ("model.lr", "KEY=A,B"),
        ("model.lr=1,1", "repeats"),
    ],
)
def test_the_whole_grid_is_checked_first(refusal, tiny, varied, words):
    assert words in refusal("sweep", *tiny, "--vary", varied, "--out=study")
    assert not Path("study").exists()


def test_values_may_hold_commas_and_each_gets_a_folder_of_its_own():
    assert split_values("a, {b: 1, c: [2, 3]},'d,e'") == ["a", "{b: 1, c: [2, 3]}", "d,e"]
    points = grid(["data.root=a/b,a_b,A_B,..," + "x" * 300, "model.lr=1,2", "optimizer.lr=3"])
    names = {point.folder_name.lower() for point in points}
    assert len(names) == 10 and all(len(name) < 120 and "/" not in name for name in names)
    (point,) = grid(["config=b"])
    assert point.flags(["--config", "a", "--model.lr=1"]) == ["--config", "a", "--config=b", "--model.lr=1"]


def test_compare_pools_the_seeds_of_any_runs(run, tiny, capsys):
    two = "--model.layers=[{type: dense, width: 4}, {type: dense, width: 5}]"
    results = {
        gamma: [
            run("fit", *tiny, two, f"--model.layers.all.gamma={gamma}", f"--seed_everything={seed}").summary
            for seed in range(2)
        ]
        for gamma in (0.5, -1)
    }
    assert main(["compare", "runs", "runs/run_2"]) == 0
    assert "| gamma | runs |" in capsys.readouterr().out and Path("runs/compare.png").exists()
    assert [row["model.layers.all.gamma"] for row in rows("runs")] == ["-1", "0.5"]
    for row, gamma in zip(rows("runs"), (-1, 0.5), strict=True):
        assert row["runs"] == "2" and float(row["forward_iterations"]) >= 1
        for name in ("test_accuracy", "training_seconds"):
            values = [summary[name] for summary in results[gamma]]
            found = [float(row[name + suffix]) for suffix in ("", "_min", "_max")]
            assert found == pytest.approx([statistics.mean(values), min(values), max(values)])


def test_compare_takes_runs_of_different_tasks_and_names_what_it_cannot_use(run, refusal, tiny, pets):
    run("fit", *tiny)
    run("fit", "--data.root=pets.csv", "--data.target=weight", "--trainer.max_epochs=1")
    assert main(["compare", "runs"]) == 0
    assert sorted((bool(row["test_accuracy"]), bool(row["test_rmse"])) for row in rows("runs")) == [
        (0, 1),
        (1, 0),
    ]
    assert "no folder at nowhere" in refusal("compare", "nowhere")
    shutil.rmtree("runs")
    assert "holds no run" in refusal("compare", ".")


def test_only_the_options_that_tell_runs_apart_are_listed():
    def config(solver="auto", optimizer=None, **keys):
        return {"model": {"layers": [{"type": "dense", "solver": solver, **keys}]}, "optimizer": optimizer}

    assert differing([config(), config({"name": "auto"}, dilation=1)]) == [{}, {}]
    key = "model.layers.0.solver.step"
    assert differing([config(), config({"name": "auto", "step": 1})]) == [{key: None}, {key: 1}]
    sgd = {"class_path": "SGD", "init_args": {"momentum": 0}}
    assert differing([config(), config(optimizer=sgd)]) == [{"optimizer": None}, {"optimizer": "SGD"}]
