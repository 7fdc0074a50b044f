"""The report of a native solve, which makes its tensors only if they are read."""

from functools import cached_property

import torch
from torch import Tensor

from torch_nemo.solution import Report


class PackedReport(Report):
    """The status holds three arrays of reals and then two of flags, each with an entry for each sample."""

    _status: bytes
    _dtype: torch.dtype
    _is_adjoint: bool

    @classmethod
    def of(cls, steps: int, status: bytes, dtype: torch.dtype, is_adjoint: bool) -> "PackedReport":
        report = object.__new__(cls)
        vars(report).update(
            iterations=steps, backend="native", _status=status, _dtype=dtype, _is_adjoint=is_adjoint
        )
        return report

    @cached_property
    def residual(self) -> Tensor:  # type: ignore[override]
        return self._array(0)

    @cached_property
    def relative_residual(self) -> Tensor:  # type: ignore[override]
        return self._array(1)

    @cached_property
    def error_bound(self) -> Tensor | None:  # type: ignore[override]
        return self._array(2) if self._is_adjoint else None

    @cached_property
    def converged(self) -> Tensor:  # type: ignore[override]
        return self._array(3)

    def stalled(self) -> Tensor:
        """The samples that more steps would not help."""
        return self._array(4)

    def _array(self, index: int) -> Tensor:
        dtypes = [self._dtype] * 3 + [torch.bool] * 2
        sizes = [dtype.itemsize for dtype in dtypes]
        batch = len(self._status) // sum(sizes)
        if batch == 0:
            return torch.empty(0, dtype=dtypes[index], device="cpu")
        start = batch * sum(sizes[:index])
        own_bytes = bytearray(self._status[start : start + batch * sizes[index]])
        return torch.frombuffer(own_bytes, dtype=dtypes[index])
