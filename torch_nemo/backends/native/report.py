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
    def residual(self) -> Tensor:
        return self._reals(0)

    @cached_property
    def relative_residual(self) -> Tensor:
        return self._reals(1)

    @cached_property
    def error_bound(self) -> Tensor | None:
        return self._reals(2) if self._is_adjoint else None

    @cached_property
    def converged(self) -> Tensor:
        return self._flags(0)

    def stalled(self) -> Tensor:
        """The samples that more steps would not help."""
        return self._flags(1)

    def _reals(self, index: int) -> Tensor:
        return self._array(index * self._dtype.itemsize, self._dtype)

    def _flags(self, index: int) -> Tensor:
        return self._array(3 * self._dtype.itemsize + index, torch.bool)

    def _array(self, bytes_before: int, dtype: torch.dtype) -> Tensor:
        """The array that follows others with ``bytes_before`` for each sample, in memory of its own."""
        batch = len(self._status) // (3 * self._dtype.itemsize + 2)
        if batch == 0:
            return torch.empty(0, dtype=dtype, device="cpu")
        start = batch * bytes_before
        return torch.frombuffer(bytearray(self._status[start : start + batch * dtype.itemsize]), dtype=dtype)
