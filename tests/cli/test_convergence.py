import csv
from collections import defaultdict
from pathlib import Path

import numpy as np
import pytest
import torch

from torch_nemo import backends
from torch_nemo.cli import main
from torch_nemo.cli.commands.convergence import read_study
from torch_nemo.studies.convergence import Method, Study, measure
from torch_nemo.studies.instances import Panel
from torch_nemo.studies.plots import draw
from torch_nemo.studies.trajectories import simulate

CONFIGS = Path(__file__).parents[2] / "configs"


def curves(path):
    found = defaultdict(list)
    with open(path, encoding="utf-8") as file:
        for row in csv.DictReader(file):
            found[row["panel"], row["method"]].append(float(row["residual"]))
    return found


def test_the_published_residuals_and_counts():
    study = read_study(CONFIGS / "convergence_journal.yaml")
    found = [curve.residuals for curve in measure(study, study.panels[0].build()).curves]
    assert list(map(len, found)) == [95, 95, 52]
    assert [found[0][k - 1] for k in (1, 10, 20)] == pytest.approx([12.8153, 2.36548, 0.424249], rel=1e-5)
    assert [found[1][k - 1] for k in (1, 10, 20)] == pytest.approx([12.8153, 2.36432, 0.425624], rel=1e-5)


def test_per_unit_steps_cut_the_counts():
    study = read_study(CONFIGS / "convergence_steps.yaml")
    counts = [len(curve.residuals) for curve in measure(study, study.panels[0].build()).curves]
    assert counts[1:3] + counts[4:] == [95, 52, 15, 12]


def test_the_default_is_the_papers_figure(capsys):
    assert main(["convergence", "--out", "my plots"]) == 0
    assert sorted(path.name for path in Path("my plots").iterdir()) == ["paper.csv", "paper.pdf", "paper.png"]
    counts = [len(curve) for curve in curves("my plots/paper.csv").values()]
    assert counts == pytest.approx([20, 20, 110, 14, 2400, 2400, 9800, 1200], rel=0.15)
    out = capsys.readouterr().out
    assert "α = 0.90" in out and "μ₂ = 1.00" in out and "proved rate" in out


def test_own_matrices_and_a_second_run():
    np.savez("mine.npz", A=[[0, 0.5], [0.5, 0]], c=[1, 1])
    for _ in range(2):
        assert main(["convergence", "--out=plots", "--matrices=mine.npz"]) == 0
    assert curves("plots/convergence.csv") == curves("plots/convergence_2.csv")
    assert curves("plots/convergence.csv")["mine.npz", "forward step"][:3] == [0.5, 0.25, 0.125]


def test_a_checkpoint(run, tiny):
    assert main(["convergence", "--out=plots", f"--ckpt_path={run('fit', *tiny).checkpoint}"]) == 0
    found = curves("plots/convergence.csv")
    assert ("model[2], Equilibrium", "the layer's own solver") in found
    assert len(found) == 5 and all(curve[-1] < 1e-10 for curve in found.values())


@pytest.mark.parametrize(
    ("text", "named"),
    [
        ("methds: []", "methds"),
        ("methods: [{label: a, solver: forward}]\npanels: [{title: b}]", "'forward'"),
        ("methods: [{label: a, solver: auto, step: 0.5}]\npanels: [{title: b}]", "takes no step"),
        ("methods: [{label: a, solver: auto}]\npanels: [{title: b, gamma: 2}]", "gamma"),
        ("methods: [{label: a, solver: {name: auto, stp: 1}}]", "'a': solver auto: it takes no stp"),
        ("methods: [{label: a, solver: {class_path: os.getcwd}}]", "os.getcwd is not a subclass"),
        ("methods: [{label: a, solver: truncated}]", "it is a backward_solver"),
        ("methods: [{label: a, solver: auto}]\npanels: [{title: b, n: 0}]", "n must be"),
        ("figsize: [0, 3]", "figsize"),
        ("name: x", "at least one"),
    ],
)
def test_a_bad_study_gets_one_line(refusal, text, named):
    Path("study.yaml").write_text(text)
    assert named in refusal("convergence", "--config=study.yaml")


@pytest.mark.parametrize(
    ("flags", "named"),
    [
        ("--activation=tanh", "--activation"),
        ("--activation=relu --ckpt_path=last", "--activation"),
        ("--data.root=data", "--data.root"),
        ("--trainer.default_root_dir=elsewhere", "--out"),
        ("--trajectories --config=convergence_steps", "--config"),
        ("--trajectories --matrices=mine.npz", "--matrices"),
        ("--trajectories --time", "--time"),
    ],
)
def test_a_flag_that_would_do_nothing_is_refused(refusal, flags, named):
    assert named in refusal("convergence", *flags.split())


def test_backward_solves_and_times_follow_their_closed_forms():
    A = np.array([[0, 0.5], [0.25, 0]])
    np.savez("mine.npz", A=A, c=[1, 1])
    Path("s.yaml").write_text(
        "name: s\nmethods: [{label: a, solver: {name: forward_step, step: 1}, step: 0.1}]"
    )
    assert main(["convergence", "--config=s.yaml", "--matrices=mine.npz", "--backward", "--time"]) == 0
    with open("runs/s.csv", encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    assert len({(row["solve"], bool(row["seconds"])) for row in rows}) == 4
    starts = {"forward": (A, np.ones(2)), "backward": (A.T, np.random.RandomState(0).randn(2))}
    for row in rows:
        matrix, start = starts[row["solve"]]
        expected = abs(np.linalg.matrix_power(matrix, int(row["iteration"])) @ start).max()
        assert float(row["residual"]) == pytest.approx(expected, abs=1e-14)


def test_a_solver_of_ones_own_is_never_timed_against_the_kernel():
    def backends_of(*solvers):
        study = Study(time=True, methods=[Method("a", solver) for solver in solvers])
        result = measure(study, Panel(title="", n=8).build())
        return {timing.backend for curve in result.curves for timing in curve.timings}

    assert backends_of("forward_step", "anderson") == {"torch"}
    assert len(backends_of("forward_step", "peaceman_rachford")) == 1


def test_each_timed_solve_makes_its_own_inverse(monkeypatch):
    plans, solve = [], backends.solve
    monkeypatch.setattr(backends, "solve", lambda *args: plans.append(args[1]) or solve(*args))
    study = Study(time=True, methods=[Method("a", "peaceman_rachford")])
    measure(study, Panel("b", n=5).build())
    timed = [plan for plan in plans if plan.solver.tol == 0]
    assert len({id(plan.memo) for plan in timed}) == len(timed) > 0
    assert not any(plan.tracing for plan in timed)


@pytest.mark.filterwarnings("ignore:step=30")
def test_a_figure_for_a_paper(capsys, monkeypatch):
    figures = []
    monkeypatch.setattr(f"{read_study.__module__}.draw", lambda *a: figures.append(draw(*a)) or figures[0])
    Path("s.yaml").write_text(
        "figsize: [5, 4]\ncaption: 'from $5 to $6, $\\nonsense$'\n"
        "methods: [{label: a, solver: auto}, {label: a, solver: forward_step, step: 30}]\n"
        "panels: [{title: '$\\gamma$', n: 7, activation: leaky_relu}]"
    )
    assert main(["convergence", "--config=s.yaml"]) == 0
    (axes,) = figures[0].axes
    assert "diverged" in capsys.readouterr().out and axes.get_ylim()[1] < 1e8
    assert list(figures[0].get_size_inches()) == [5, 4] and axes.get_title().startswith("$\\gamma$")
    content = Path("runs/convergence.pdf").read_bytes()
    assert b"/FontFile2" in content and b"/Type3" not in content
    assert Panel("b", n=7).build().layer.A.shape == (7, 7)


def test_ill_posed_matrices_get_one_line(refusal):
    np.savez("mine.npz", A=np.ones((2, 2)), c=[1, 1])
    assert "no eta gives" in refusal("convergence", "--matrices=mine.npz")


@pytest.mark.parametrize("oscillate", [False, True])
def test_trajectories_close_in_under_the_proved_rate(oscillate):
    found = simulate(oscillate)
    bound = found.rate ** torch.arange(len(found.distances), dtype=torch.float64)
    assert (found.distances <= bound[:, None]).all() and bound[-1] < 0.01
