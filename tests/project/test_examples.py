"""Each example runs, in a small form, and learns."""

import re
import runpy
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image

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


def make_scenes(folder, count):
    """Boxes in front of a wall. The stripes in their colour mislead weights that are set by hand."""
    rng, rows = np.random.default_rng(0), np.arange(48)[:, None]
    folder.mkdir()
    for scene in range(count):
        colour, depth = np.full((48, 57, 3), 128.0), np.full((48, 57), 20_000, np.uint16)
        for _ in range(3):
            top, left = rng.integers(0, 35, 2)
            colour[top : top + 20, left : left + 20] = rng.uniform(40, 215, 3)
            depth[top : top + 20, left : left + 20] = rng.integers(2000, 15_000)
        colour += 25 * (rows % 4 < 2)[..., None]
        depth[:3, :5] = 0
        Image.fromarray(colour.astype(np.uint8)).save(folder / f"{scene}_colour.png")
        Image.fromarray(depth).save(folder / f"{scene}_depth.png")


def test_depth_completion(run, tmp_path):
    make_scenes(tmp_path / "scenes", 10)
    trained, untrained, *_ = run("depth_completion.py", "scenes", "--steps=80")
    assert trained < 0.9 * untrained and (tmp_path / "depth.png").exists()


def test_guided_propagation_works_in_any_unit_and_ignores_unknown_values():
    model = runpy.run_path(str(EXAMPLES / "depth_completion.py"))["GuidedPropagation"](1)
    torch.nn.init.normal_(model.network.head.weight)
    guide, depth = torch.rand(2, 2, 1, 37, 50)
    known = torch.rand_like(depth) < 0.05
    found = model(depth.where(known, torch.nan), known, guide)
    assert torch.equal(found[known], depth[known]) and 0 <= found.min() <= found.max() <= 1
    torch.testing.assert_close(model(1000 * depth + 5, known, guide), 1000 * found + 5)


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
