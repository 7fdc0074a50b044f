"""Convolutions as linear maps, on batches ``(batch, channels, height, width)``."""

import math

import torch
from torch import Tensor
from torch.nn.grad import conv2d_weight

from torch_nemo.activations.base import Map, Step
from torch_nemo.memo import Memo
from torch_nemo.operators.linear import LinearMap


def convolve(
    x: Tensor,
    kernel: Tensor,
    bias: Tensor | None = None,
    stride: tuple[int, int] = (1, 1),
    circular: bool = False,
) -> Tensor:
    """``conv2d``, padded by half of the kernel."""
    x, padding = _pad(x, kernel, circular)
    return torch.conv2d(x, kernel, bias, stride, padding)


def _pad(x: Tensor, kernel: Tensor, circular: bool) -> tuple[Tensor, tuple[int, int]]:
    """The image, and the zero padding left to do. Unlike ``F.pad``, it wraps as often as it has to."""
    padding = kernel.shape[2] // 2, kernel.shape[3] // 2
    if not circular:
        return x, padding
    for dim, margin in zip((2, 3), padding, strict=True):
        size = x.shape[dim]
        turns, rest = margin // size, margin % size
        x = torch.cat([x.narrow(dim, size - rest, rest), *[x] * (2 * turns + 1), x.narrow(dim, 0, rest)], dim)
    return x, (0, 0)


class Convolution(LinearMap):
    """A kernel with zero padding. Its resolvent is an inner solve.

    A row at the image's edge has fewer entries than the kernel, so the kernel's bound on ``μ`` covers it.
    """

    dims = 3
    circular = False

    def __init__(self, weight: Tensor, transposed: bool = False, memo: Memo | None = None) -> None:
        super().__init__(weight, transposed, memo)
        self._kernel = weight.transpose(0, 1).flip(2, 3) if transposed else weight

    def __call__(self, x: Tensor) -> Tensor:
        return convolve(x, self._kernel, circular=self.circular)

    def outer(self, w: Tensor, x: Tensor) -> Tensor:
        x, padding = _pad(x, self.weight, self.circular)
        return conv2d_weight(x, self.weight.shape, w, padding=padding)

    def per_unit(self, values: Tensor) -> Tensor:
        return values[:, None, None]

    def for_solving(self, c: Tensor) -> LinearMap:
        self._kernel, self._size = self.arrange(self._kernel), c.shape[2:]
        return self

    def arrange(self, x: Tensor) -> Tensor:
        return x.permute(0, 2, 3, 1).contiguous().permute(0, 3, 1, 2)  # channels last


class CircularConvolution(Convolution):
    """A kernel with circular padding. Its resolvent is one small matrix for each frequency.

    On an image smaller than the kernel, taps fold onto each other. That can only lower ``μ``, and steps
    taken from the centre tap stay valid, since every bound treats a folded tap as one more neighbour.
    """

    circular = True

    def shifted_inverse(self, shift: Step) -> Map:
        inverse = self.memo.get(lambda: self._invert(shift), self.weight, shift, self._size)
        inverse = inverse.mH if self.transposed else inverse

        def solve(y: Tensor) -> Tensor:
            if len(y) == 0:  # the FFT refuses an empty batch
                return y.clone()
            spectrum = torch.einsum("hwij,bjhw->bihw", inverse, torch.fft.rfft2(y))
            return self.arrange(torch.fft.irfft2(spectrum, self._size))

        return solve

    def _invert(self, shift: Step) -> Tensor:
        like = {"dtype": self.weight.dtype, "device": self.weight.device}
        frequencies = torch.fft.fftfreq(self._size[0], **like), torch.fft.rfftfreq(self._size[1], **like)
        down, across = (
            torch.exp(2j * math.pi * torch.outer(f, self.weight.new_tensor(range(taps)) - taps // 2))
            for f, taps in zip(frequencies, self.weight.shape[2:], strict=True)
        )
        shifted = -torch.einsum("ha,wb,ijab->hwij", down, across, self.weight.to(down.dtype))
        shifted.diagonal(dim1=2, dim2=3).add_(shift.flatten() if isinstance(shift, Tensor) else shift)
        return torch.linalg.inv_ex(shifted).inverse
