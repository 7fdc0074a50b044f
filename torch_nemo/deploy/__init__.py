"""Take a trained model out of this package: as plain PyTorch operations, or as an ONNX file."""

from torch_nemo.deploy.frozen import Frozen, freeze
from torch_nemo.deploy.onnx import export_onnx

__all__ = ["Frozen", "export_onnx", "freeze"]
