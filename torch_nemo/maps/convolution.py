"""Convolutions as maps, on batches ``(batch, channels, *space)`` with one to three dimensions of space."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import grad

from torch_nemo.maps.base import Products, RecurrentMap
from torch_nemo.maps.weighted import WeightMap
from torch_nemo.memo import Memo

# By the number of dimensions of the kernel.
_CONVOLUTIONS = {3: torch.conv1d, 4: torch.conv2d, 5: torch.conv3d}
_KERNEL_GRADIENTS = {3: grad.conv1d_weight, 4: grad.conv2d_weight, 5: grad.conv3d_weight}


def convolve(
    x: Tensor,
    kernel: Tensor,
    bias: Tensor | None = None,
    stride: Sequence[int] | int = 1,
    circular: bool = False,
) -> Tensor:
    """A convolution, padded by half of the kernel."""
    x, padding = _pad(x, kernel, circular)
    return _CONVOLUTIONS[kernel.dim()](x, kernel, bias, stride, padding)


def _pad(x: Tensor, kernel: Tensor, circular: bool) -> tuple[Tensor, list[int]]:
    """The signal, and the zero padding left to do. Unlike ``F.pad``, it wraps as often as it has to."""
    padding = [taps // 2 for taps in kernel.shape[2:]]
    if not circular:
        return x, padding
    for dim, margin in enumerate(padding, start=2):
        size = x.shape[dim]
        turns, rest = margin // size, margin % size
        x = torch.cat([x.narrow(dim, size - rest, rest), *[x] * (2 * turns + 1), x.narrow(dim, 0, rest)], dim)
    return x, [0] * len(padding)


def _channels_last(x: Tensor) -> Tensor:
    """The layout in which convolutions are fastest. PyTorch has none for one dimension of space."""
    return x.contiguous() if x.dim() == 3 else x.movedim(1, -1).contiguous().movedim(-1, 1)


@dataclass(eq=False)
class Convolution(WeightMap):
    """A kernel with zero or circular padding. The kernel's bound on ``μ`` covers signals of every size.

    With zeros, a row at the edge has fewer entries than the kernel. With circular padding on a signal
    shorter than the kernel, taps fold onto each other. That can only lower ``μ``, and steps taken from the
    centre tap stay valid, since every bound treats a folded tap as one more neighbour.
    """

    circular: bool = False

    def _kernel(self, transposed: bool) -> Tensor:
        if not transposed:
            return self.weight
        return self.weight.transpose(0, 1).flip(list(range(2, self.weight.dim())))

    def apply(self, x: Tensor) -> Tensor:
        return convolve(x, self.weight, circular=self.circular)

    def apply_transposed(self, w: Tensor) -> Tensor:
        return convolve(w, self._kernel(transposed=True), circular=self.circular)

    def arrange(self, x: Tensor) -> Tensor:
        return _channels_last(x)

    def products(self, like: Tensor, transposed: bool = False) -> Products:
        kernel = _channels_last(self._kernel(transposed))
        return Products(lambda x, c: convolve(x, kernel, circular=self.circular).add_(c), _channels_last)

    def shifted_inverse(self, shift: Tensor | float, like: Tensor, memo: Memo) -> RecurrentMap | None:
        if not self.circular:
            return None
        space = like.shape[2:]
        return Spectral(memo.get("inverse", lambda: self._invert(shift, space), self.weight, shift, space))

    def _invert(self, shift: Tensor | float, space: torch.Size) -> Tensor:
        """One small inverse for each frequency."""
        like = {"dtype": self.weight.dtype, "device": self.weight.device}
        frequencies = [torch.fft.fftfreq(size, **like) for size in space[:-1]]
        frequencies.append(torch.fft.rfftfreq(space[-1], **like))
        response = self.weight
        for frequency, taps in zip(frequencies, self.weight.shape[2:], strict=True):
            waves = torch.exp(
                2j * math.pi * torch.outer(self.weight.new_tensor(range(taps)) - taps // 2, frequency)
            )
            response = response.movedim(2, -1).to(waves.dtype) @ waves
        shifted = -response.movedim((0, 1), (-2, -1))
        shifted.diagonal(dim1=-2, dim2=-1).add_(shift.flatten() if isinstance(shift, Tensor) else shift)
        return torch.linalg.inv_ex(shifted).inverse

    def gradients(self, w: Tensor, x: Tensor, needed: Sequence[bool]) -> list[Tensor | None]:
        x, padding = _pad(x, self.weight, self.circular)
        return [_KERNEL_GRADIENTS[self.weight.dim()](x, self.weight.shape, w, padding=padding)]


@dataclass(eq=False)
class Spectral(RecurrentMap):
    """A circular convolution, given as a matrix for each frequency: ``(*frequencies, n, n)``."""

    matrices: Tensor

    def apply(self, x: Tensor) -> Tensor:
        if len(x) == 0:  # the FFT refuses an empty batch
            return x.clone()
        dims = tuple(range(2, x.dim()))
        spectrum = torch.einsum("...ij,bj...->bi...", self.matrices, torch.fft.rfftn(x, dim=dims))
        return _channels_last(torch.fft.irfftn(spectrum, x.shape[2:], dims))

    def apply_transposed(self, w: Tensor) -> Tensor:
        return Spectral(self.matrices.mH).apply(w)
