"""Take a trained model out of this package: as plain PyTorch operations, or as an ONNX file."""

from torch_nemo.deploy.frozen import Frozen, FrozenRecurrent, freeze
from torch_nemo.deploy.onnx import export_onnx

__all__ = ["Frozen", "FrozenRecurrent", "export_onnx", "freeze"]
