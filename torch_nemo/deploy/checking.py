"""Compare an ONNX file with the model that it was made from, on random inputs.

The two may differ by 0.1% of the largest output, or by 8 roundings in 16 bits. With equilibrium layers, which
are solved tightly for the check, they may differ by 3%, or by three times a larger ``tol``.
"""

import copy
import ctypes
import importlib
import warnings
from collections import defaultdict
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from torch_nemo.deploy.interfaces import Interface
from torch_nemo.deploy.layer import FrozenLayer
from torch_nemo.nn import EquilibriumLayer
from torch_nemo.solvers import Auto
from torch_nemo.solvers.limits import PROMISED_ERROR

#: The share of the largest output by which two orders of the same float32 operations may differ.
_ROUNDING = 1e-3
#: ONNX's number for bfloat16, which NumPy lacks.
_BFLOAT16 = 16
_CANNOT_LOAD = (
    "onnxruntime cannot load {path}. It has no float64 or bfloat16 form of convolutions and of some other "
    "operators, so export the model in float32. A float32 layer also runs in float64 if its gamma is about "
    "0.9999 or more, unless it is frozen with a tol above 1e-4."
)
_UNCHECKED = (
    "{path} could not be compared with the model: on random inputs, the model fails or draws random "
    "numbers, or the solves do not converge. Compare the two on your own inputs."
)


def check_file(path: Path, interface: Interface, model: nn.Module) -> str | None:
    """Raise a ``ValueError`` if the file differs from ``model``. Returns a warning's text, if one is due.

    Where onnxruntime is absent or cannot load the file, the module that was traced stands in for it.
    """
    session = None
    notice = None
    try:
        session = _open(path)
    except ImportError:
        pass
    except Exception as error:  # onnxruntime's errors have no narrower base class.
        notice = f"{_CANNOT_LOAD} ({error})"

    pairs: dict[str, list[Tensor]] = defaultdict(list)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Random inputs may be far from what the model was made for.
        for inputs, output in _trials(interface, model):
            results = copy.deepcopy(interface)(*copy.deepcopy(inputs))
            traced = {
                name: result.cpu() for name, result in zip(interface.output_names, results, strict=True)
            }
            found = traced if session is None else _run(session, interface, inputs)
            # Only the frozen model has a state that is laid out as the file's is.
            for name, expected in (traced | {"output": output}).items():
                if name != "converged":
                    pairs[name].append(_comparable(name, found, traced, expected))
    if not any(pair.numel() for pair in pairs["output"]):
        return notice or _UNCHECKED
    for name, parts in pairs.items():
        _check_close(name, torch.cat(parts, 1), _allowed_share(interface))
    return notice


def _comparable(name: str, found: dict[str, Tensor], traced: dict[str, Tensor], expected: Tensor) -> Tensor:
    """The file's values above the expected ones, without those of failed solves, whose NaN is not silent."""
    if found[name].shape != expected.shape:
        raise _refusal(f"its {name} has the shape {tuple(found[name].shape)}, not {tuple(expected.shape)}")
    counts = expected.isfinite() & ~traced[name].isnan()
    if "converged" in found:
        counts[~found["converged"]] = False
    return torch.stack([found[name][counts].double(), expected[counts].double()])


def _check_close(name: str, pair: Tensor, share: float) -> None:
    found, expected = pair
    if not len(expected):
        return
    difference = (found - expected).abs().max()
    size = expected.abs().max()
    if not difference <= share * size:
        raise _refusal(f"its {name} is off by {difference:.3g}, where the model's is at most {size:.3g}")


def _trials(interface: Interface, model: nn.Module) -> Iterator[tuple[tuple[Tensor, ...], Tensor]]:
    """Inputs of the file with the model's output for each. Some are positive, as a logarithm needs."""
    generator = torch.Generator().manual_seed(0)
    signed = partial(torch.randn, generator=generator, device="cpu")
    positive = partial(torch.rand, generator=generator, device="cpu")
    draws = [(interface.trial_sizes[0], signed)] + [(sizes, positive) for sizes in interface.trial_sizes]
    for sizes, draw in draws:
        inputs = interface.inputs(sizes, draw)
        generator_before = torch.get_rng_state()
        try:
            # The model gets copies, since it may change its input in place.
            expected = interface.output_of(_for_comparison(model), copy.deepcopy(inputs))
        except Exception:  # The model does not take these inputs, and the user's code may say so in any way.
            continue
        if torch.equal(generator_before, torch.get_rng_state()):
            yield inputs, expected.cpu()


def _for_comparison(model: nn.Module) -> nn.Module:
    """A copy in inference whose layers reach their equilibria, as frozen ones do whatever the solver was."""
    copied = copy.deepcopy(model).eval()
    for module in copied.modules():
        if isinstance(module, EquilibriumLayer):
            module.solver = Auto(tol=1e-6)
    return copied


def _allowed_share(interface: Interface) -> float:
    """The share of the largest output that rounding and the solves' tolerances can explain."""
    shares = [_ROUNDING, 8 * torch.finfo(interface.tracing_inputs()[0].dtype).eps]
    for module in interface.modules():
        if isinstance(module, FrozenLayer):
            shares.append(3 * max(PROMISED_ERROR, module._tol))
    return max(shares)


def _refusal(finding: str) -> ValueError:
    return ValueError(
        f"the ONNX file would differ from the model, so it was not written: on random inputs, "
        f"{finding}. Tracing records one path through forward, so check that it does not branch on sizes or "
        "values, or read them into Python. If the model magnifies a solve's error, export "
        "freeze(model, tol) with a smaller tol."
    )


def _open(path: Path) -> Any:
    runtime = importlib.import_module("onnxruntime")
    options = runtime.SessionOptions()
    options.log_severity_level = 4  # Its reasons go into our own messages.
    return runtime.InferenceSession(str(path), options, providers=["CPUExecutionProvider"])


def _run(session: Any, interface: Interface, inputs: tuple[Tensor, ...]) -> dict[str, Tensor]:
    """The file's outputs by name."""
    feed = {name: _to_runtime(tensor) for name, tensor in zip(interface.input_names, inputs, strict=True)}
    try:
        outputs = session.run_with_ort_values(interface.output_names, feed)
    except Exception as error:  # onnxruntime's errors have no narrower base class.
        raise _refusal(f"it fails at the shape {tuple(inputs[0].shape)} ({error})") from error
    return dict(zip(interface.output_names, map(_from_runtime, outputs), strict=True))


def _to_runtime(tensor: Tensor) -> Any:
    values = importlib.import_module("onnxruntime").OrtValue
    if tensor.dtype == torch.bfloat16:
        return values.ortvalue_from_numpy_with_onnx_type(tensor.cpu().view(torch.int16).numpy(), _BFLOAT16)
    return values.ortvalue_from_numpy(tensor.cpu().numpy())


def _from_runtime(value: Any) -> Tensor:
    if value.element_type() != _BFLOAT16:
        return torch.from_numpy(value.numpy().copy())
    tensor = torch.empty(value.shape(), dtype=torch.bfloat16, device="cpu")
    ctypes.memmove(tensor.data_ptr(), value.data_ptr(), tensor.nbytes)
    return tensor
