"""An export checks its file against its model."""

import sys

import pytest
import torch
from torch import nn

import torch_nemo as nemo
from torch_nemo.deploy import export_onnx


class Untraceable(nn.Module):
    """Its trace differs from it wherever the input is not zero."""

    def forward(self, u):
        return -u if torch.compiler.is_compiling() else u


class Unfreezable(nn.Module):
    """It acts differently once its layer has been frozen."""

    def __init__(self):
        super().__init__()
        self.rnn = nemo.ContractingRNN(2, 3)

    def forward(self, u):
        return self.rnn(u if isinstance(self.rnn, nemo.ContractingRNN) else -u)


@pytest.mark.parametrize("recurrent", [False, True])
def test_a_file_that_differs_is_refused_and_an_older_one_stays(tmp_path, recurrent):
    path = tmp_path / "model.onnx"
    path.write_text("older")
    model = nemo.nn.RNNStack(Untraceable(), nemo.ContractingRNN(2, 3)) if recurrent else Untraceable()
    with pytest.raises(ValueError, match=r"would differ from the model.*its output is off by"):
        export_onnx(model, torch.zeros(1, 1, 2), path)
    assert list(tmp_path.iterdir()) == [path] and path.read_text() == "older"


def test_without_onnxruntime_the_frozen_model_is_checked(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "onnxruntime", None)
    with pytest.raises(ValueError, match="would differ from the model"):
        export_onnx(Unfreezable(), torch.zeros(1, 1, 2), tmp_path / "wrong.onnx")
    export_onnx(nn.Linear(2, 3), torch.zeros(1, 2), tmp_path / "right.onnx")
    assert [path.name for path in tmp_path.iterdir()] == ["right.onnx"]


def test_the_check_leaves_no_trace_and_accepts_a_loose_solver(tmp_path):
    layer = nemo.Equilibrium(2, 3, solver=nemo.ForwardBackward(max_iter=1, on_failure="raise"))
    model = nn.Sequential(nn.ELU(inplace=True), nn.BatchNorm1d(2), nn.Dropout(), layer)
    generator = torch.get_rng_state()
    export_onnx(model, torch.zeros(1, 2), tmp_path / "model.onnx")
    assert torch.equal(torch.get_rng_state(), generator)
    assert model.training and model[1].num_batches_tracked == 0 and layer.last_forward is None


def test_a_model_that_draws_random_numbers_is_written_with_a_warning(tmp_path):
    class Noisy(nn.Module):
        def forward(self, u):
            return u + torch.randn_like(u)

    generator = torch.get_rng_state()
    with pytest.warns(UserWarning, match=r"model\.onnx could not be compared"):
        export_onnx(Noisy(), torch.zeros(1, 2), tmp_path / "model.onnx")
    assert (tmp_path / "model.onnx").is_file() and torch.equal(torch.get_rng_state(), generator)
