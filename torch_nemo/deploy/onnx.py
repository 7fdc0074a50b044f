"""Write a frozen model as an ONNX file."""

import importlib
import importlib.util
import os
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from torch_nemo.deploy.frozen import Frozen, FrozenRecurrent, freeze
from torch_nemo.errors import check_floating


class _WithStatus(nn.Module):
    def __init__(self, frozen: Frozen) -> None:
        super().__init__()
        self.frozen = frozen

    def forward(self, inputs: Tensor) -> tuple[Tensor, Tensor]:
        return self.frozen.with_status(inputs)


class _WithState(nn.Module):
    def __init__(self, frozen: FrozenRecurrent) -> None:
        super().__init__()
        self.frozen = frozen

    def forward(self, inputs: Tensor, state: Tensor, dt: Tensor | None = None) -> tuple[Tensor, Tensor]:
        # A file cannot raise an error, so a bad time step gives NaN.
        return self.frozen(
            inputs, state, dt if dt is None else dt.where((dt >= 0) & (dt < torch.inf), torch.nan)
        )


def _for_batches(frozen: Frozen, example: Tensor) -> dict[str, Any]:
    """The exporter's arguments. A size of one would be fixed at one."""
    if example.dim() < 2:
        raise ValueError(f"example needs a batch dimension; got the shape {tuple(example.shape)}")
    return {
        "model": _WithStatus(frozen).eval(),
        "args": (example.new_zeros(2, *example.shape[1:]),),
        "input_names": ["input"],
        "output_names": ["output", "converged"],
        "dynamic_shapes": ({0: torch.export.Dim("batch")},),
    }


def _for_sequences(frozen: FrozenRecurrent, example: Tensor, takes_dt: bool) -> dict[str, Any]:
    """The exporter's arguments for a recurrent model."""
    if example.dim() != 3:
        raise ValueError(
            f"example needs a time, a batch and a feature dimension; got the shape {tuple(example.shape)}"
        )
    inputs, batch, length = (
        example.new_zeros(3, 5, example.shape[2]),
        *map(torch.export.Dim, ("batch", "length")),
    )
    sizes = dict(enumerate((batch, length) if frozen.batch_first else (length, batch)))
    count = 3 if takes_dt else 2
    return {
        "model": _WithState(frozen).eval(),
        "args": (inputs, frozen(inputs)[1], inputs.new_ones(3, 5))[:count],
        "input_names": ["input", "state", "dt"][:count],
        "output_names": ["output", "next_state"],
        "dynamic_shapes": (sizes, {1: batch}, sizes)[:count],
    }


def export_onnx(
    model: nn.Module,
    example: Tensor,
    path: str | os.PathLike[str],
    metadata: Mapping[str, str] | None = None,
    *,
    takes_dt: bool = False,
) -> None:
    """Write ``model`` as one ONNX file that needs neither torch nor this package.

    Writing needs the ``onnx`` extra and torch 2.11 or later. The file takes ``input``, at any batch size. It
    gives ``output``, and ``converged`` of shape ``(batch,)``. Its loops stop on their tolerance, and a sample
    that has not converged is NaN. A warning says so if onnxruntime cannot load the file, as with float64
    convolutions.

    The file of a model with recurrent layers takes ``input``, at any length and batch size, and ``state``. It
    gives ``output`` and ``next_state``.

    Args:
        model: A model that :func:`freeze` takes, or its result.
        example: An input ``(batch, *)``. Only its shape and dtype matter.
        metadata: Text to store in the file.
        takes_dt: Whether the file of a recurrent model has a third input, ``dt``.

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
    translations = importlib.import_module("torch_nemo.deploy.onnx_functions").TRANSLATIONS
    frozen = model if isinstance(model, Frozen | FrozenRecurrent) else freeze(model)
    if isinstance(frozen, FrozenRecurrent):
        arguments = _for_sequences(frozen, example, takes_dt)
    elif takes_dt:
        raise ValueError("takes_dt is for a model with recurrent layers, and this one has none")
    else:
        arguments = _for_batches(frozen, example)
    with torch.no_grad(), warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)  # PyTorch's notices to itself
        warnings.simplefilter("ignore", DeprecationWarning)
        warnings.filterwarnings("ignore", "# The axis name")  # It notes that several inputs share an axis.
        program = torch.onnx.export(
            **arguments, custom_translation_table=translations, dynamo=True, verbose=False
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
