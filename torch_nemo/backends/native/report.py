"""The report of a native solve, which makes its tensors only if they are read."""

from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torch_nemo.solution import Report


def _array(index: int, of_flags: bool = False) -> Any:
    """The status holds three arrays of reals and then two of flags, each with an entry for each sample."""

    def read(report: Any) -> Tensor:
        real = report._dtype.itemsize
        dtype = torch.bool if of_flags else report._dtype
        batch = len(report._status) // (3 * real + 2)
        start = batch * (3 * real + index if of_flags else index * real)
        own = bytearray(report._status[start : start + batch * dtype.itemsize])
        return torch.frombuffer(own, dtype=dtype) if batch else torch.empty(0, dtype=dtype, device="cpu")

    return cached_property(read)


class PackedReport(Report):
    residual = _array(0)
    relative_residual = _array(1)
    error_bound = _array(2)
    converged = _array(0, of_flags=True)
    #: The samples that more steps would not help.
    stalled = _array(1, of_flags=True)

    @classmethod
    def of(cls, steps: int, status: bytes, dtype: torch.dtype, is_adjoint: bool) -> "PackedReport":
        report = object.__new__(cls)
        vars(report).update(iterations=steps, backend="native", _status=status, _dtype=dtype)
        if not is_adjoint:
            vars(report)["error_bound"] = None
        return report
