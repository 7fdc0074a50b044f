"""The precision that solves and bounds run in, whatever the device and the user's settings."""

import itertools
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext, suppress
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

#: These are known by name. A compiled graph cannot try float64 out, and a trial that fails would put a
#: selective checkpoint out of step.
DEVICES_WITHOUT_FLOAT64 = ("mps",)


def autocasting(like: Tensor) -> bool:
    """Whether autocast is on for ``like``. It never rounds float64."""
    return _autocast_is_on(like) and like.dtype != torch.float64


def _autocast_is_on(like: Tensor) -> bool:
    if like.is_cpu:  # Reading `like.device` costs more than all the rest.
        return torch.is_autocast_enabled("cpu")
    return not like.is_meta and torch.is_autocast_enabled(like.device.type)


def working_dtype(like: Tensor) -> torch.dtype:
    """Solves run in float32 at least."""
    return torch.float64 if like.dtype == torch.float64 else torch.float32


def widest_dtype(like: Tensor) -> torch.dtype:
    """float64, or float32 on a device that has none."""
    if not like.is_cpu and like.device.type in DEVICES_WITHOUT_FLOAT64:
        return torch.float32
    if torch.compiler.is_compiling():
        return torch.float64
    try:
        like.new_empty(0, dtype=torch.float64)
    except (TypeError, RuntimeError):
        return torch.float32
    return torch.float64


def in_float64(tensor: Tensor) -> Tensor:
    """``tensor`` in float64, or as it is if it holds integers; on the CPU if its device has no float64."""
    if widest_dtype(tensor) != torch.float64:
        tensor = tensor.to("cpu", copy=True)
    return tensor.double() if tensor.is_floating_point() else tensor


def round_up(bound: Tensor, dtype: torch.dtype) -> Tensor:
    """A non-negative ``bound`` in ``dtype``, and no smaller for it. NaN becomes inf."""
    info = torch.finfo(dtype)
    raised = torch.add(bound * (1 + 4 * info.eps), bound.sign(), alpha=info.tiny)
    return raised.to(dtype).nan_to_num(torch.inf, torch.inf)


def without_autocast(like: Tensor) -> AbstractContextManager[object]:
    return torch.autocast(like.device.type, enabled=False) if _autocast_is_on(like) else nullcontext()


def full_precision(like: Tensor, convolutions: bool = True) -> AbstractContextManager[object]:
    """Switch off autocast, and TF32 and bfloat16 products. With them, a solve stalls above its tolerance.

    Only convolutions are coarse by default, so without any there is usually no flag to touch.
    """
    if torch.compiler.is_compiling() or (not convolutions and _exact_matrix_products()):
        return without_autocast(like)
    return _FullPrecision(like)


def _exact_matrix_products() -> bool:
    if _FullPrecision.solves:  # another thread's solve may be about to restore the flags
        return False
    if not _FLAGS:
        return torch.get_float32_matmul_precision() == "highest"
    read = torch._C._get_fp32_precision_getter
    return read("cuda", "matmul") in ("none", "ieee") and read("mkldnn", "matmul") in ("none", "ieee")


class _FullPrecision:
    """The product flags belong to the process, so the first solve in sets them and the last out restores."""

    _lock = threading.Lock()
    solves = 0
    _undo: list[Callable[[], object]]
    _thread = threading.local()

    def __init__(self, like: Tensor) -> None:
        self._autocast = without_autocast(like)

    def __enter__(self) -> None:
        self._count(1)
        self._autocast.__enter__()

    def __exit__(self, *unused: object) -> None:
        self._autocast.__exit__(None, None, None)
        self._count(-1)

    @classmethod
    @contextmanager
    def suspended(cls) -> Iterator[None]:
        """Give the flags back for a while, unless another thread's solve needs them."""
        own = getattr(cls._thread, "solves", 0)
        cls._count(-own)
        try:
            yield
        finally:
            cls._count(own)

    @classmethod
    def _count(cls, change: int) -> None:
        cls._thread.solves = getattr(cls._thread, "solves", 0) + change
        with cls._lock:
            if change and cls.solves == 0:
                cls._undo = _forbid_coarse_products()
            cls.solves += change
            if change and cls.solves == 0:
                for undo in cls._undo:
                    undo()


class MixedPrecision(NamedTuple):
    """The coarse arithmetic that a caller has allowed, for the evaluations of a cell inside a solve."""

    device_type: str
    #: The dtype of autocast; None if it is off.
    autocast: torch.dtype | None
    #: The ``eps`` of products of float32 tensors; 0 if they are true ones.
    product_eps: float
    #: Whether the evaluations are a Jacobian's products, which scale the whole batch by one factor.
    linear: bool = False

    @classmethod
    def of_caller(cls, like: Tensor) -> "MixedPrecision | None":
        """The settings that are now in force for ``like``; None if they round nothing."""
        if like.dtype == torch.float64 or like.is_meta:
            return None
        kind = like.device.type
        found = cls(kind, torch.get_autocast_dtype(kind) if autocasting(like) else None, _product_eps(kind))
        return found if found.eps else None

    @property
    def eps(self) -> float:
        """The gap between 1 and the next number, in the coarsest format that is in use."""
        return max(self.product_eps, torch.finfo(self.autocast).eps if self.autocast else 0)

    def products(self) -> AbstractContextManager[object]:
        """For a backward pass, whose operations have their dtypes already."""
        return _FullPrecision.suspended() if self.product_eps else nullcontext()

    @contextmanager
    def restored(self) -> Iterator[None]:
        """For a forward pass. Autocast must not cache: a cast made under ``no_grad`` has no gradient."""
        with self.products(), ExitStack() as stack:
            if self.autocast is not None:
                stack.enter_context(torch.autocast(self.device_type, self.autocast, cache_enabled=False))
            yield


_PRODUCT_EPS = {"tf32": 2.0**-10, "bf16": 2.0**-7}


def _product_eps(device_type: str) -> float:
    if device_type == "mps":
        return 0.0
    if not _FLAGS:
        matmul = torch.get_float32_matmul_precision()
        if device_type == "cpu":
            return _PRODUCT_EPS["bf16"] * (matmul == "medium")
        return _PRODUCT_EPS["tf32"] * (matmul != "highest" or torch.backends.cudnn.allow_tf32)
    library = "mkldnn" if device_type == "cpu" else "cuda"
    formats = [torch._C._get_fp32_precision_getter(library, kind) for kind in ("conv", "matmul", "rnn")]
    return max(_PRODUCT_EPS.get(name, 0.0) for name in formats)


def with_readable_flags(function: Callable[[], Any]) -> Any:
    """Call a user's cell inside a solve. It may read ``cudnn.allow_tf32``, as ``cudnn.flags`` does.

    PyTorch refuses that while the newer flags disagree. To set the older one stops cuDNN's flags from ever
    following their parents again, so it is set only for a function that turns out to need it.
    """
    try:
        return function()
    except RuntimeError as error:
        if not (_FullPrecision.solves and "allow_tf32 is enabled for cuDNN" in str(error)):
            raise
    with _FullPrecision._lock:
        torch._C._set_cudnn_allow_tf32(False)
        _FullPrecision._undo.insert(0, partial(torch._C._set_cudnn_allow_tf32, True))
    return function()


#: Since 2.9, PyTorch has these flags beside its two older ones. Each parent stands before its children.
_FLAGS = (
    [("generic", "all"), *itertools.product(("cuda", "mkldnn"), ("all", "conv", "matmul", "rnn"))]
    if hasattr(torch._C, "_get_fp32_precision_getter")
    else []
)


def _forbid_coarse_products() -> list[Callable[[], object]]:
    """Ask for true float32 products, and return the calls that undo this.

    A flag reads as its parent does until it is written, and cuDNN's can never be unwritten. So the parents
    are set first, and a child is written only if it is still coarse, which shows that its value is its own.
    """
    cudnn_allows_tf32 = False
    with suppress(RuntimeError):  # PyTorch refuses to read an older flag that disagrees with the newer ones.
        cudnn_allows_tf32 = torch._C._get_cudnn_allow_tf32()
    written = {}
    for flag in _FLAGS:
        value = torch._C._get_fp32_precision_getter(*flag)
        # Only cuDNN is coarse under a parent that says "none".
        if value != "ieee" and (value != "none" or flag == ("cuda", "all")):
            torch._C._set_fp32_precision_setter(*flag, "ieee")
            written[flag] = value

    def can_restore(*flags: tuple[str, str]) -> bool:
        return not _FLAGS or all(flag in written for flag in flags)

    # The older flags follow, so that they stay readable. But to set one is to write some of the newer ones.
    undo: list[Callable[[], object]] = []
    if cudnn_allows_tf32 and can_restore(("cuda", "conv"), ("cuda", "rnn")):
        torch._C._set_cudnn_allow_tf32(False)
        undo.append(partial(torch._C._set_cudnn_allow_tf32, True))
    matmul = torch.get_float32_matmul_precision()
    if matmul == "high" and can_restore(("cuda", "matmul")):
        torch._C._set_cublas_allow_tf32(False)
        undo.append(partial(torch._C._set_cublas_allow_tf32, True))
    if matmul == "medium" and can_restore(("cuda", "matmul"), ("mkldnn", "matmul")):
        torch._C._set_cublas_allow_tf32(False)
        undo.append(partial(torch.set_float32_matmul_precision, "medium"))
    return undo + [partial(torch._C._set_fp32_precision_setter, *flag, old) for flag, old in written.items()]
