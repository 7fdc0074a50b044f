import csv
from collections import defaultdict
from pathlib import Path

import numpy as np
import pytest
import torch

from torch_nemo.cli import main
from torch_nemo.cli.commands.convergence import read_study
from torch_nemo.studies.convergence import measure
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
        ("name: x", "at least one"),
    ],
)
def test_a_bad_study_gets_one_line(refusal, text, named):
    Path("study.yaml").write_text(text)
    assert named in refusal("convergence", "--config=study.yaml")


def test_ill_posed_matrices_get_one_line(refusal):
    np.savez("mine.npz", A=np.ones((2, 2)), c=[1, 1])
    assert "no eta gives" in refusal("convergence", "--matrices=mine.npz")


@pytest.mark.parametrize("oscillate", [False, True])
def test_trajectories_close_in_under_the_proved_rate(oscillate):
    found = simulate(oscillate)
    bound = found.rate ** torch.arange(len(found.distances), dtype=torch.float64)
    assert (found.distances <= bound[:, None]).all() and bound[-1] < 0.01
