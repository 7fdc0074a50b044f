"""Solvers in configs and flags, and what a checkpoint does with a class that it names."""

import csv
import shutil
import sys
from pathlib import Path

import pytest
import torch
import yaml

import torch_nemo as nemo
from torch_nemo.cli import main
from torch_nemo.solvers.from_config import build
from torch_nemo.training import NodeModel, SampleModel, load_model
from torch_nemo.training.saved_run import SavedRun

ROOT = Path(__file__).parents[2]
MODULE = """
import torch_nemo as nemo

class Damped(nemo.Solver):
    def __init__(self, damping: float = 0.5):
        self.damping = damping

    def update(self, problem, x):
        return x - self.damping * problem.residual(x)

class Stranger:
    def __init__(self):
        raise SystemExit("built")
"""
DAMPED = {"class_path": "my_solvers.Damped", "init_args": {"damping": 0.7}}


@pytest.fixture(autouse=True)
def my_solvers():
    Path("my_solvers.py").write_text(MODULE)
    yield
    sys.modules.pop("my_solvers", None)


def first_epoch(folder):
    with open(folder / "metrics.csv", encoding="utf-8") as file:
        return {key: float(value) for key, value in next(csv.DictReader(file)).items()}


def network(**keys):
    return SampleModel([3], 2, [0.0], [1.0], [{"type": "dense", "width": 4, **keys}]).network[1]


def test_an_option_inside_the_solver_wins(monkeypatch):
    monkeypatch.syspath_prepend(".")
    layer = network(
        solver={"name": "forward_step", "tol": 0.5}, backward_solver="truncated", tol=0.1, max_iter=9
    )
    assert layer.solver == nemo.ForwardStep(tol=0.5, max_iter=9) and layer.backward_solver == nemo.Truncated()
    inner = {**DAMPED, "init_args": {"damping": 0.7, "tol": 0.5, "check_every": 1}}
    solver = network(solver={"name": "anderson", "solver": inner}, tol=0.1, max_iter=9).solver
    assert (solver.tol, solver.max_iter, solver.check_every, solver.solver.damping) == (0.5, 9, 1, 0.7)


@pytest.mark.parametrize("name", nemo.solvers.NAMED)
def test_a_name_means_the_same_as_in_python(name):
    assert build(name) == build({"name": name}) == nemo.solvers.resolve(name)


@pytest.mark.parametrize(
    ("solver", "named"),
    [
        ("{name: newtn}", "'newtn'"),
        ("{name: forward_step, stp: 1}", "takes no stp; its options are step, tol"),
        ("{name: forward_step, step: big}", "'big'"),
        ("{name: anderson, solver: {name: cayley, theta: 1}}", "cayley: it takes no theta"),
        ("{step: 1}", "must be a name"),
        ("{name:auto}", "a space after each colon"),
        ("[auto]", "must be a name"),
        ("truncated", "it is a backward_solver"),
        ("{class_path: torch_nemo.Truncated}", "it is a backward_solver"),
        ("my_solvers.Damped", "{class_path: my_solvers.Damped}"),
        ("{class_path: Damped}", "module.Class"),
        ("{class_path: absent.Damped}", "absent.py"),
        ("{class_path: my_solvers.Dampd}", "Dampd"),
        ("{class_path: my_solvers.Stranger}", "Stranger is not a subclass"),
        ("{class_path: torch_nemo.Solver}", "update or start"),
        ("{class_path: my_solvers.Damped, damping: 1}", "put damping under init_args"),
        ("{class_path: my_solvers.Damped, init_args: {damp: 1}}", "takes no damp"),
        ("{class_path: my_solvers.Damped, init_args: {damping: high}}", "damping must be a number"),
        ("{class_path: my_solvers.Damped, init_args: {check_every: 0}}", "check_every"),
    ],
)
def test_a_wrong_solver_gets_one_line(refusal, tiny, solver, named):
    line = refusal("fit", *tiny, f"--model.layers.solver={solver}")
    assert "model.layers[0]" in line and named in line


def test_flags_change_one_option_or_the_whole_solver(capsys):
    def printed(*flags):
        with pytest.raises(SystemExit):
            main(["fit", "--print_config", *(f"--model.layers.{flag}" for flag in flags)])
        return yaml.safe_load(capsys.readouterr().out)["model"]["layers"][-1]["solver"]

    assert printed("solver.tol=1e-3") == {"name": "auto", "tol": 0.001}
    assert printed("solver={name: cayley, step: 2}", "solver={name: auto}") == {"name": "auto"}
    assert printed("solver.class_path=my_solvers.Damped", "solver.init_args.damping=0.7") == DAMPED
    assert printed(f"solver={DAMPED}", "solver={class_path: a.B}") == {"class_path": "a.B"}


def test_the_logged_steps_are_the_least_that_are_enough(run, tiny):
    flags = [
        "--trainer.max_epochs=1",
        "--data.batch_size=100",
        "--model.lr=1e-30",
        "--model.label_smoothing=0",
    ]
    solver = "{name: forward_backward, check_every: 1, tol: 1e-2}"
    result = run("fit", *tiny, *flags, "--model.layers.gamma=0.2", f"--model.layers.solver={solver}")
    model = load_model(result.checkpoint)
    inputs, labels = next(iter(SavedRun(result.checkpoint).data().train_dataloader()))
    layer = model[2]

    def is_enough(way, steps):
        cut_off = nemo.ForwardBackward(tol=1e-2, max_iter=steps, on_failure="ignore")
        setattr(layer, "solver" if way == "forward" else "backward_solver", cut_off)
        torch.nn.functional.cross_entropy(model(inputs), labels).backward()
        return getattr(layer, f"last_{way}").converged.all()

    for way in ("forward", "backward"):
        least = next(steps for steps in range(1, 20) if is_enough(way, steps))
        assert first_epoch(result.folder)[f"{way}_iterations"] == least


def test_a_graph_takes_a_solver_too(run):
    layers = f"[{{type: graph, width: 4, solver: {DAMPED}, backward_solver: {{name: truncated, steps: 2}}}}]"
    result = run(
        "fit", "--data.name=chains", "--data.length=3", f"--model.layers={layers}", "--trainer.max_epochs=1"
    )
    assert first_epoch(result.folder)["backward_iterations"] == 3
    del sys.modules["my_solvers"]
    with pytest.warns(UserWarning, match="Damped, and is auto here"):
        NodeModel.load_from_checkpoint(result.checkpoint, weights_only=True)


@pytest.mark.parametrize("key", ["solver", "backward_solver"])
def test_a_checkpoint_imports_no_solver_unless_it_is_named_again(run, tiny, key):
    solver = {"name": "anderson", "solver": DAMPED}
    first = run("fit", *tiny, "--trainer.max_epochs=1", f"--model.layers.{key}={solver}")
    resumed = run("fit", "--ckpt_path=last", "--config=runs/config.yaml", "--trainer.max_epochs=2")
    assert yaml.safe_load((resumed.folder / "config.yaml").read_text())["model"]["layers"][0][key] == solver
    del sys.modules["my_solvers"]
    with pytest.warns(UserWarning, match=rf"\[0\].{key} was my_solvers.Damped"):
        assert getattr(load_model(first.checkpoint)[2], key) == nemo.Auto()
    Path("s.yaml").write_text("methods: [{label: a, solver: auto}]")
    for command in ("test", "convergence --config=s.yaml --backward", "fit --trainer.max_epochs=3"):
        with pytest.warns(UserWarning, match="is auto here"):
            assert main([*command.split(), f"--ckpt_path={first.checkpoint}"]) == 0
    assert "my_solvers" not in sys.modules


def test_the_manuals_heavy_ball(run, tiny, capsys):
    shutil.copytree(ROOT / "examples/heavy_ball", ".", dirs_exist_ok=True)
    manual = (ROOT / "docs/extending.md").read_text(encoding="utf-8")
    for name in ("my_solvers.py", "train.yaml", "study.yaml"):
        assert Path(name).read_text(encoding="utf-8").partition("\n")[2].strip() in manual
    result = run("fit", "--config=train.yaml", "--data.name=mnist_sample", "--trainer.max_epochs=1")
    assert result.summary["test_accuracy"] > 0.7
    for flags, stem in (([], "heavy_ball"), (["--ckpt_path=last"], "convergence")):
        assert main(["convergence", "--config=study.yaml", "--out=plots", *flags]) == 0
        assert Path(f"plots/{stem}.pdf").is_file()
    out = capsys.readouterr().out
    assert out.count("heavy ball") == 2 and "1566" in out and "over" not in out and "diverged" not in out
