"""Two ways to solve ``z_t = M_t z_{t−1} + r_t`` from zero, in about ``log₂(length)`` tensor operations.

A state has the shape ``(batch, parts, n)``: a plain unit has one part, and an oscillating one has two.
Each scan is prepared once for its ``M``. The caller then fills its ``terms`` with ``r``, and calls ``solve``.
"""

from collections.abc import Iterator

import torch
from torch import Tensor

#: Steps are joined in pairs until this many values are left. Those take fewer operations, but more memory.
_FEW_VALUES = 2**15
#: A tensor, and two whose product is to be added to it.
_Update = tuple[Tensor, Tensor, Tensor]


class UnitScan:
    """For an ``M`` that links no two units: ``(length, batch or 1, parts, parts, n)``, rows first."""

    def __init__(self, M: Tensor, batch: int) -> None:
        length = len(M)
        padded = M.new_zeros(1 << (length - 1).bit_length(), batch, *M.shape[-2:])
        self.terms = padded[:length]
        self._updates = list(_by_pairs(M, padded))

    def solve(self) -> Tensor:
        for target, column, part in self._updates:
            target.addcmul_(column, part)
        return self.terms


class MatrixScan:
    """For one ``M`` that serves all steps: ``(size, size)``, which multiplies states from the right."""

    def __init__(self, M: Tensor, shape: torch.Size) -> None:
        length, batch = shape[:2]
        powers = [M]
        while 1 << len(powers) < length:
            powers.append(powers[-1] @ powers[-1])
        # Products of subnormal numbers are very slow on a CPU.
        self._powers = torch.nn.functional.hardshrink(torch.stack(powers), torch.finfo(M.dtype).tiny ** 0.5)
        self._batch = batch
        # The rows before this one stay zero. They stand for the time before the first step.
        self._first = batch << (len(powers) - 1)
        self._buffers = M.new_zeros(2, self._first + length * batch, len(M))
        self.terms = self._buffers[0, self._first :].view(shape)

    def solve(self) -> Tensor:
        """Each product doubles the span of the past that a row has summed."""
        source, target = self._buffers
        for level, power in enumerate(self._powers):
            lag = self._batch << level
            earlier = source[self._first - lag : -lag]
            torch.addmm(source[self._first :], earlier, power, out=target[self._first :])
            source, target = target, source
        return source[self._first :].view_as(self.terms)


def products(target: Tensor, M: Tensor, z: Tensor) -> Iterator[_Update]:
    """The updates that add ``Mz`` to ``target``, unit by unit."""
    for column, part in zip(M.unbind(-2), z.split(1, -2), strict=True):
        yield target, column, part


def _by_pairs(M: Tensor, z: Tensor) -> Iterator[_Update]:
    """Join each pair of steps into one, solve those, and fill in the rest. This is Brent and Kung's scan."""
    if len(M) == 1:
        return
    if z.numel() <= _FEW_VALUES:
        yield from _by_halves(M, z)
        return
    length = len(M)
    firsts = slice(0, length - 1, 2)
    yield from products(z[1:length:2], M[1::2], z[firsts])
    yield from _by_pairs(_composed(M[1::2], M[firsts]), z[1::2])
    yield from products(z[2:length:2], M[2::2], z[1 : length - 1 : 2])


def _by_halves(M: Tensor, z: Tensor) -> Iterator[_Update]:
    """In blocks of 2, 4, 8, … steps, carry the end of the first half into the second. This is Sklansky's."""
    levels = (len(M) - 1).bit_length()
    z = z[: 1 << levels]
    # The product of M from the start of each step's block up to that step.
    spans = torch.cat([M, M.new_zeros(len(z) - len(M), *M.shape[1:])])
    for level in range(levels):
        states = z.unflatten(0, (-1, 2, 1 << level))
        halves = spans.unflatten(0, (-1, 2, 1 << level))
        second = halves[:, 1].clone()
        yield from products(states[:, 1], second, states[:, 0, -1:])
        if level < levels - 1:
            _composed(second, halves[:, 0, -1:], out=halves[:, 1])


def _composed(later: Tensor, earlier: Tensor, out: Tensor | None = None) -> Tensor:
    """The matrix product, unit by unit."""
    product = torch.mul(later[..., :1, :], earlier[..., :1, :, :], out=out)
    if later.shape[-2] == 2:
        product.addcmul_(later[..., 1:, :], earlier[..., 1:, :, :])
    return product
