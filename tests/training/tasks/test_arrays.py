import json
from pathlib import Path

import numpy as np
import pytest
import torch
from torch.nn.functional import cross_entropy

from torch_nemo.cli import main
from torch_nemo.training import SampleData, load_model
from torch_nemo.training.saved_run import SavedRun

FIT = ["fit", "--data.root=own.npz", "--model.layers=[{type: dense, width: 8}]", "--trainer.max_epochs=2"]


def save(x, y=None):
    y = np.arange(len(x)) % 2 if y is None else y
    np.savez("own.npz", x_train=x, y_train=y, x_test=x, y_test=y)
    return torch.tensor(x.astype(np.float32)), torch.tensor(y)


def integers(*shape, low=0, high=10):
    return np.random.default_rng(0).integers(low, high, shape)


def test_a_root_without_a_name_is_never_ignored(run, refusal):
    save(integers(40, 3))
    assert run(*FIT).summary["data"] == "npz"
    assert "absent.npz" in refusal("fit", "--data.root=absent.npz")
    assert "data.name" in refusal("fit", "--data.root=.")
    run("fit", "--trainer.max_steps=1")
    assert "shape is (3,)" in refusal("test", "--ckpt_path=last", "--data.root=own.npz")
    with pytest.warns(UserWarning, match="own.npz is not used"):
        SampleData(root="own.npz")


@pytest.mark.parametrize(
    "table", [integers(40, 3), integers(40, 3).astype(np.uint8), integers(40, 3, low=-500, high=500)]
)
def test_the_loaded_model_takes_a_table_as_it_is(run, table):
    x, y = save(table)
    result = run(*FIT)
    loss = cross_entropy(load_model(result.checkpoint)(x), y).item()
    assert result.summary["test_loss"] == pytest.approx(loss, rel=1e-4)


@pytest.mark.parametrize(
    ("x", "then"),
    [(integers(40, 3), "--data.integers=pixels"), (integers(40, 6, 6, 4), "--data.channels=first")],
)
def test_a_checkpoint_without_reading_options_keeps_its_meaning(run, x, then):
    inputs, _ = save(x)
    result = run(*FIT, then)
    saved = torch.load(result.checkpoint, weights_only=True)
    for key in ("integers", "channels", "num_classes"):
        del saved["datamodule_hyper_parameters"][key]
    torch.save(saved | {"torch_nemo_format": 1}, "old.ckpt")
    assert torch.equal(SavedRun("old.ckpt").data().splits["test"].inputs, inputs.byte())
    assert run("test", "--ckpt_path=old.ckpt").summary == result.summary


@pytest.mark.parametrize(
    ("shape", "read"),
    [
        ((16, 16, 4), [4, 16, 16]),
        ((4, 16, 16), [4, 16, 16]),
        ((12, 16, 2), [2, 12, 16]),
        ((2, 12, 16), [2, 12, 16]),
        ((16, 16, 13), [13, 16, 16]),
        ((13, 8, 8), [13, 8, 8]),
        ((3, 3, 8), [3, 3, 8]),
    ],
)
def test_the_channels_are_found(shape, read):
    save(integers(10, *shape))
    assert SampleData("npz", "own.npz").input_shape == read


def test_doubtful_inputs_get_a_warning_that_names_the_option():
    x, _ = save(integers(10, 5, 6, 7))
    with pytest.warns(UserWarning, match="data.channels"):
        assert SampleData("npz", "own.npz").input_shape == [5, 6, 7]
    inputs = SampleData("npz", "own.npz", channels="last").splits["test"].inputs
    assert torch.equal(inputs, x.byte().permute(0, 3, 1, 2))
    save(integers(50, 64, high=256))
    with pytest.warns(UserWarning, match="data.integers"):
        assert not SampleData("npz", "own.npz").in_unit_range


def test_a_quantity_is_not_taken_for_classes(refusal):
    save(integers(400, 3), integers(400, high=6000))
    assert "look like a quantity" in refusal(*FIT)
    assert SampleData("npz", "own.npz", num_classes=6000).classes == 6000
    assert "number of classes is 5" in refusal(*FIT, "--data.num_classes=5")
    save(integers(400, 3), integers(400, low=18, high=90))
    with pytest.warns(UserWarning, match="look like a quantity"):
        assert SampleData("npz", "own.npz").classes == 90
    save(integers(400, 3), np.arange(400) % 100)
    assert SampleData("npz", "own.npz").classes == 100


@pytest.mark.parametrize("table", [integers(40, 3), integers(40, 3) - 4.5])
def test_a_table_model_trains_for_a_radius_and_is_certified(run, refusal, table):
    save(table)
    trained = run(*FIT, "--model.epsilon=0.05").summary
    assert main(["certify", "--ckpt_path=last", "--epsilon=0.05", "--attack_steps=3"]) == 0
    (row,) = json.loads(Path("runs/certify.json").read_text())["accuracy"]
    assert row["certified"] == pytest.approx(trained["certified_accuracy"])
    assert 0 < row["certified"] <= row["attacked"] <= row["clean"]
    assert "[0, 1]" in refusal("certify", "--ckpt_path=last", "--clip=true")
