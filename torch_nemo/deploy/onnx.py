"""Write a frozen model as an ONNX file."""

import copy
import importlib
import importlib.util
import os
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from torch_nemo.deploy.calling import same_draws
from torch_nemo.deploy.checking import check_file
from torch_nemo.deploy.frozen import Frozen, FrozenRecurrent, freeze
from torch_nemo.deploy.interfaces import BatchInterface, Interface, SequenceInterface
from torch_nemo.errors import check_floating
from torch_nemo.precision import without_autocast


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
    gives ``output`` and ``next_state``. A state of zeros starts the model as it starts itself.

    The file is run on random inputs first. If it differs from the model, a ``ValueError`` is raised and
    ``path`` is left as it was.

    Args:
        model: A model that :func:`freeze` takes, or its result.
        example: An input ``(batch, *)``. Only its shape and dtype matter, not its device.
        metadata: Text to store in the file.
        takes_dt: Whether the file of a recurrent model has a third input, ``dt``. A negative or non-finite
            one gives NaN.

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
    frozen = model if isinstance(model, Frozen | FrozenRecurrent) else freeze(model)
    if takes_dt and not isinstance(frozen, FrozenRecurrent):
        raise ValueError("takes_dt is for a model with recurrent layers, and this one has none")
    # A file has no device, so it is traced and checked on the CPU, whose products are those of float32.
    model, frozen, example = _on_cpu(model), _on_cpu(frozen), example.cpu()
    partial = Path(f"{os.fspath(path)}.partial")
    try:
        with torch.no_grad(), same_draws(example), without_autocast(example):
            interface: Interface
            if isinstance(frozen, FrozenRecurrent):
                interface = SequenceInterface(frozen, example, takes_dt)
            else:
                interface = BatchInterface(frozen, example)
            program = _trace(interface)
            program.model.metadata_props.update(metadata or {})
            program.save(partial, external_data=False)
            notice = check_file(partial, interface, model)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
    if notice:
        warnings.warn(notice.replace("{path}", os.fspath(path)), stacklevel=2)


def _on_cpu(model: nn.Module) -> Any:
    """``model``, or a copy on the CPU, with the tensors that its modules hold as plain attributes."""
    if all(tensor.is_cpu for tensor in (*model.parameters(), *model.buffers())):
        return model
    copied = copy.deepcopy(model).cpu()
    for module in copied.modules():
        tensors = {name: value for name, value in vars(module).items() if isinstance(value, Tensor)}
        vars(module).update({name: tensor.cpu() for name, tensor in tensors.items()})
    return copied


def _trace(interface: Interface) -> Any:
    """The exporter's program, which holds the graph."""
    translations = importlib.import_module("torch_nemo.deploy.onnx_functions").TRANSLATIONS
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)  # These are PyTorch's notices to itself.
        warnings.simplefilter("ignore", DeprecationWarning)
        warnings.filterwarnings("ignore", "# The axis name")  # It notes that several inputs share an axis.
        warnings.filterwarnings("ignore", "overflow encountered in cast")  # float64's limit becomes inf.
        program = torch.onnx.export(
            copy.deepcopy(interface).eval(),
            interface.tracing_inputs(),
            input_names=interface.input_names,
            output_names=interface.output_names,
            dynamic_shapes=interface.dynamic_shapes(),
            custom_translation_table=translations,
            dynamo=True,
            verbose=False,
        )
    assert program is not None
    for node in program.model.graph.all_nodes():
        node.metadata_props.clear()  # They hold stack traces, with the paths of this computer.
    return program
