"""Write a frozen model as an ONNX file."""

import importlib
import importlib.util
import os
import warnings
from collections.abc import Mapping
from pathlib import Path

import torch
from torch import Tensor, nn

from torch_nemo.deploy.frozen import Frozen, freeze
from torch_nemo.errors import check_floating


class _WithStatus(nn.Module):
    def __init__(self, frozen: Frozen) -> None:
        super().__init__()
        self.frozen = frozen

    def forward(self, inputs: Tensor) -> tuple[Tensor, Tensor]:
        return self.frozen.with_status(inputs)


def export_onnx(
    model: nn.Module, example: Tensor, path: str | os.PathLike[str], metadata: Mapping[str, str] | None = None
) -> None:
    """Write ``model`` as one ONNX file that needs neither torch nor this package.

    Writing needs the ``onnx`` extra and torch 2.11 or later. The file takes ``input``, at any batch size. It
    gives ``output``, and ``converged`` of shape ``(batch,)``. Its loops stop on their tolerance, and a sample
    that has not converged is NaN. A warning says so if onnxruntime cannot load the file, as with float64
    convolutions.

    Args:
        model: A model that :func:`freeze` takes, or its result.
        example: An input ``(batch, *)``. Only its shape and dtype matter.
        metadata: Text to store in the file.

    >>> import tempfile
    >>> import torch_nemo as nemo
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     export_onnx(nemo.Equilibrium(3, 4), torch.zeros(1, 3), f"{folder}/model.onnx")
    """
    if importlib.util.find_spec("onnxscript") is None:
        raise ModuleNotFoundError(
            "ONNX export needs the onnx extra: pip install '.[onnx]'", name="onnxscript"
        )
    if torch.__version__ < "2.11":
        raise ValueError(f"ONNX export needs torch 2.11 or later to write loops; this is {torch.__version__}")
    check_floating("example", example)
    if example.dim() < 2:
        raise ValueError(f"example needs a batch dimension; got the shape {tuple(example.shape)}")
    translations = importlib.import_module("torch_nemo.deploy.onnx_functions").TRANSLATIONS
    frozen = model if isinstance(model, Frozen) else freeze(model)
    with torch.no_grad(), warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)  # PyTorch's notices to itself
        warnings.simplefilter("ignore", DeprecationWarning)
        program = torch.onnx.export(
            _WithStatus(frozen).eval(),
            (example.new_zeros(2, *example.shape[1:]),),  # a batch of one would be fixed at one
            input_names=["input"],
            output_names=["output", "converged"],
            dynamic_shapes=({0: torch.export.Dim("batch")},),
            custom_translation_table=translations,
            dynamo=True,
            verbose=False,
        )
    assert program is not None
    for node in program.model.graph.all_nodes():
        node.metadata_props.clear()  # stack traces, with the paths of this computer
    program.model.metadata_props.update(metadata or {})
    partial = Path(f"{os.fspath(path)}.partial")
    try:
        program.save(partial, external_data=False)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
    _warn_unless_it_loads(path)


def _warn_unless_it_loads(path: str | os.PathLike[str]) -> None:
    """The file is valid ONNX, and so it is kept. But onnxruntime lacks many operators in float64."""
    if importlib.util.find_spec("onnxruntime") is None:
        return
    runtime = importlib.import_module("onnxruntime")
    options = runtime.SessionOptions()
    options.log_severity_level = 4  # its reason goes into the warning
    try:
        runtime.InferenceSession(os.fspath(path), options, providers=["CPUExecutionProvider"])
    except Exception as error:  # its errors have no narrower base class
        warnings.warn(
            f"onnxruntime cannot load {os.fspath(path)}. It has no float64 form of convolutions and of some "
            "other operators, so export the model in float32. A float32 layer also runs in float64 if its "
            f"gamma is about 0.9999 or more, unless it is frozen with a tol above 1e-4. ({error})",
            stacklevel=3,
        )
