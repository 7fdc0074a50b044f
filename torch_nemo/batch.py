"""A solve sees one batch dimension, where its caller may have any number of them."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torch_nemo.errors import check_floating
from torch_nemo.solution import Record, Report, Solution


class Batch(NamedTuple):
    #: The caller's batch dimensions.
    shape: tuple[int, ...]

    def flatten(self, tensor: Tensor) -> Tensor:
        return tensor if len(self.shape) == 1 else tensor.reshape(-1, *tensor.shape[len(self.shape) :])

    def unflatten(self, tensor: Tensor) -> Tensor:
        return tensor if len(self.shape) == 1 else tensor.view(*self.shape, *tensor.shape[1:])

    def start(self, x0: Tensor | None, c: Tensor) -> Tensor | None:
        """The caller's ``x0``, shaped like the flat ``c``."""
        if x0 is None:
            return None
        check_floating("x0", x0)
        shape = tuple(c.shape) if len(self.shape) == 1 else (*self.shape, *c.shape[1:])
        sizes = zip(reversed(x0.shape), reversed(shape), strict=False)
        if x0.dim() > len(shape) or any(size not in (1, full) for size, full in sizes):
            raise ValueError(f"x0 must broadcast to the solution's shape, {shape}; got {tuple(x0.shape)}")
        return x0.detach().to(c).expand(shape).reshape(c.shape)

    def output(
        self,
        x: Tensor,
        dtype: torch.dtype,
        memory_format: torch.memory_format = torch.contiguous_format,
        is_shared: bool = True,
    ) -> Tensor:
        """``x`` for the caller, who may change it. It is a copy if the hook or an error bound has it."""
        if x.dtype != dtype:
            x = x.to(dtype, memory_format=memory_format)
        elif is_shared or x.dim() > 2:  # A solve stores feature maps in a layout of its own.
            x = x.clone(memory_format=memory_format)
        return self.unflatten(x)

    def solution(
        self, output: Tensor, report: Report, bound: Callable[[], Tensor], record: Record
    ) -> Solution:
        converged, residual = report.converged, report.residual
        if len(self.shape) != 1:
            converged, residual = converged.view(self.shape), residual.view(self.shape)
        return Solution(output, converged, residual, report.iterations, bound, record)
