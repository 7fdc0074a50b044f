"""Two ways to solve ``z_t = M_t z_{t−1} + r_t`` from zero, in about ``log₂(length)`` tensor operations.

The states have the shape ``(parts, length, batch, n)``. A plain unit has one part, an oscillator two.
A scan is prepared once for its ``M``. The caller then fills its ``terms`` with ``r``, and calls ``solve``.
"""

from collections.abc import Iterator

import torch
from torch import Tensor

#: Steps are joined in pairs until this many values are left. Those take fewer operations but more memory.
_FEW_VALUES = 2**16
#: A tensor, and two whose product is to be added to it.
_Update = tuple[Tensor, Tensor, Tensor]


class UnitScan:
    """For an ``M`` that links no two units: ``(parts, parts, length, batch or 1, n)``."""

    def __init__(self, M: Tensor, shape: torch.Size) -> None:
        parts, length, batch, n = shape
        padded = M.new_zeros(parts, 1 << (length - 1).bit_length(), batch, n)
        self.terms = padded[:, :length]
        self._updates = list(_by_pairs(M, padded))

    def solve(self) -> Tensor:
        for target, column, part in self._updates:
            target.addcmul_(column, part)
        return self.terms


class MatrixScan:
    """For one ``M`` that serves all steps: ``(parts · n, parts · n)``, which multiplies from the right."""

    def __init__(self, M: Tensor, shape: torch.Size) -> None:
        _, length, self._batch, self._n = shape
        powers = [M]
        while 1 << len(powers) < length:
            powers.append(powers[-1] @ powers[-1])
        # Products that are subnormal are very slow on a CPU.
        self._powers = torch.nn.functional.hardshrink(torch.stack(powers), torch.finfo(M.dtype).tiny ** 0.5)
        # The rows before this one stay zero. They stand for the time before the first step.
        self._first = self._batch << (len(powers) - 1)
        self._buffers = M.new_zeros(2, self._first + length * self._batch, len(M))
        self.terms = self._as_states(self._buffers[0])

    def solve(self) -> Tensor:
        """Each product doubles the span of the past that a row has summed."""
        source, target = self._buffers
        for level, power in enumerate(self._powers):
            lag = self._batch << level
            earlier = source[self._first - lag : -lag]
            torch.addmm(source[self._first :], earlier, power, out=target[self._first :])
            source, target = target, source
        return self._as_states(source)

    def _as_states(self, buffer: Tensor) -> Tensor:
        return in_parts(buffer[self._first :].unflatten(0, (-1, self._batch)), self._n)


def in_parts(states: Tensor, n: int) -> Tensor:
    """A view of ``(*, parts · n)`` as ``(parts, *, n)``."""
    return states.unflatten(-1, (-1, n)).movedim(-2, 0)


def products(target: Tensor, M: Tensor, z: Tensor) -> Iterator[_Update]:
    """The updates that add ``Mz`` to ``target``, unit by unit."""
    for column, part in zip(M.unbind(1), z, strict=True):
        yield target, column, part


def _by_pairs(M: Tensor, z: Tensor) -> Iterator[_Update]:
    """Join each pair of steps into one, solve those, and fill in the rest. This is Brent and Kung's scan."""
    length = M.shape[2]
    if length == 1 or z.numel() <= _FEW_VALUES:
        yield from _by_halves(M, z)
        return
    firsts = slice(0, length - 1, 2)
    yield from products(z[:, 1:length:2], M[:, :, 1::2], z[:, firsts])
    yield from _by_pairs(_composed(M[:, :, 1::2], M[:, :, firsts]), z[:, 1::2])
    yield from products(z[:, 2:length:2], M[:, :, 2::2], z[:, 1 : length - 1 : 2])


def _by_halves(M: Tensor, z: Tensor) -> Iterator[_Update]:
    """In blocks of 2, 4, 8, … steps, carry the end of the first half into the second. This is Sklansky's."""
    length = M.shape[2]
    levels = (length - 1).bit_length()
    z = z[:, : 1 << levels]
    # The product of M from the start of each step's block up to that step.
    spans = M.new_zeros(len(M), *z.shape)
    spans[:, :, :length] = M
    for level in range(levels):
        blocks = (-1, 2, 1 << level)
        first_z, second_z = z.unflatten(1, blocks).unbind(2)
        first_spans, second_spans = spans.unflatten(2, blocks).unbind(3)
        kept = second_spans.clone()
        yield from products(second_z, kept, first_z[:, :, -1:])
        if level < levels - 1:
            _composed(kept, first_spans[:, :, :, -1:], out=second_spans)


def _composed(later: Tensor, earlier: Tensor, out: Tensor | None = None) -> Tensor:
    """The matrix product, unit by unit."""
    product = torch.mul(later[:, :1], earlier[:1], out=out)
    return product.addcmul_(later[:, 1:], earlier[1:]) if len(later) == 2 else product
