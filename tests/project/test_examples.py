"""Each example runs, in a small form, and learns."""

import re
import runpy
from pathlib import Path

import pytest

EXAMPLES = Path(__file__).parents[2] / "examples"


@pytest.fixture
def run(monkeypatch, capsys, tmp_path):
    def run(name, *flags):
        monkeypatch.chdir(tmp_path)
        monkeypatch.setattr("sys.argv", [name, *flags])
        runpy.run_path(str(EXAMPLES / name), run_name="__main__")
        return [float(number) for number in re.findall(r"\d+\.\d+(?:e-\d+)?", capsys.readouterr().out)]

    return run


def test_custom_layer(run):
    assert run("custom_layer.py")[0] < 0.01


def test_gated_layer(run):
    figures = run("gated_layer.py")
    assert len(set(figures[::2])) == 3 and max(figures[::2]) < 0.95 and max(figures[1::2]) < 0.01


@pytest.mark.parametrize(("name", "steps"), [("multiscale_mnist.py", 12), ("transformer_cell.py", 30)])
def test_a_classifier_gets_well_above_chance(run, name, steps):
    assert run(name, f"--steps={steps}")[0] > 40


def test_inpainting(run, tmp_path):
    damaged, restored = run("inpainting.py", "--steps=25")
    assert restored > damaged + 1 and (tmp_path / "inpainting.png").exists()


@pytest.mark.parametrize(
    ("name", "epochs", "least"),
    [("node_classification", 15, 70), ("link_prediction", 10, 65), ("graph_classification", 4, 55)],
)
def test_a_pyg_example_learns(run, monkeypatch, name, epochs, least):
    monkeypatch.syspath_prepend(EXAMPLES / "pyg")
    assert run(f"pyg/{name}.py", f"--epochs={epochs}")[0] > least
