"""PyTorch's own ONNX exporter cannot write the layers, and says what can."""

import pytest
import torch

import torch_nemo as nemo


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("dynamo", [True, False])
@pytest.mark.parametrize("kind", [nemo.Equilibrium, nemo.ContractingRNN])
def test_it_points_to_export_onnx(kind, dynamo, tmp_path):
    with pytest.raises(RuntimeError, match=r"use nemo\.deploy\.export_onnx"):
        torch.onnx.export(kind(3, 4).eval(), (torch.ones(5, 2, 3),), tmp_path / "model.onnx", dynamo=dynamo)
