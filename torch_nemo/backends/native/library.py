"""Load the compiled kernel, and decide which tensors and threads it may use."""

import ctypes
import importlib
import os
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor

from torch_nemo.modes import is_wrapped

INSTRUCTION_SETS = ("baseline", "AVX2", "AVX-512")
#: The two classes and the layout of the tensors that the kernel reads.
_PLAIN = Tensor, torch.nn.Parameter, torch.strided

kernel: Any = None
#: Why there is no kernel, if there is none.
_missing = ""
try:
    kernel = importlib.import_module("torch_nemo.backends.native._kernel")
except ModuleNotFoundError:
    _missing = "the native kernel was not built; install torch-nemo again where there is a C compiler"
except ImportError as error:
    _missing = f"the native kernel does not load ({error}); install torch-nemo again"


def _find_openmp() -> int:
    """The address of ``GOMP_parallel`` in the OpenMP runtime that torch has loaded, or 0."""
    with suppress(OSError, AttributeError):
        if torch.backends.openmp.is_available():
            return ctypes.cast(ctypes.CDLL(torch._C.__file__).GOMP_parallel, ctypes.c_void_p).value or 0
    return 0


class Machine:
    """What this process offers the kernel."""

    def __init__(self) -> None:
        #: An index into ``INSTRUCTION_SETS``.
        self.instruction_set = 0 if kernel is None else kernel.instruction_sets() - 1
        self.openmp = _find_openmp()

    def forget_openmp(self) -> None:
        """OpenMP's threads do not survive a fork, and the child would wait for them for ever."""
        self.openmp = 0

    def settings(self, like: Tensor) -> tuple[int, bool, int, int]:
        """The first argument of each of the kernel's functions."""
        return self.instruction_set, like.dtype == torch.float64, torch.get_num_threads(), self.openmp


machine = Machine()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=machine.forget_openmp)


def describe() -> str:
    """Which back end ``"auto"`` can use here, for ``torch-nemo --version``."""
    return (
        f"PyTorch loop only: {_missing}"
        if kernel is None
        else f"native kernel, {INSTRUCTION_SETS[machine.instruction_set]}"
    )


def obstacle(*tensors: Any) -> str | None:
    """Why the kernel cannot read these tensors as arrays of the first one's dtype; None if it can.

    Any but the first may be None.
    """
    if kernel is None:
        return _missing
    dtype = tensors[0].dtype
    if dtype is not torch.float32 and dtype is not torch.float64:
        return f"it works in float32 and float64, and got {dtype}"
    unfit = kernel.first_unfit(_PLAIN, dtype, tensors)
    if unfit is None:
        return None
    if not unfit.is_cpu:
        return f"it runs on the CPU, and got a tensor on {unfit.device}"
    if unfit.dtype != dtype:
        return f"it takes one dtype, and got {dtype} and {unfit.dtype}"
    return f"it reads plain dense tensors, and got a {type(unfit).__name__} with layout {unfit.layout}"


def misfit(**tensors: Tensor | None) -> ValueError:
    """The kernel trusts its sizes, and a replaced parameter or an operator's caller can give any."""
    shapes = ", ".join(f"{name} {tuple(each.shape)}" for name, each in tensors.items() if each is not None)
    return ValueError(f"the shapes of these tensors do not fit together: {shapes}")


def readable(*tensors: Tensor | None) -> list[Any]:
    """Each tensor contiguous, with its values in its own memory. Some of PyTorch's are only implied.

    The kernel sees to this itself, except in the passes over a graph, which read the same tensors often.
    """
    found = []
    for tensor in tensors:
        if tensor is not None and is_wrapped(tensor):
            tensor = tensor.detach()
        if tensor is not None and not (tensor.is_contiguous() and tensor.data_ptr() and not tensor.is_neg()):
            tensor = tensor.detach().clone(memory_format=torch.contiguous_format)
        found.append(tensor)
    return found
