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
from torch_nemo.norms import by_group, without_groups

# By the number of dimensions of the kernel.
_CONVOLUTIONS = {3: torch.conv1d, 4: torch.conv2d, 5: torch.conv3d}
_KERNEL_GRADIENTS = {3: grad.conv1d_weight, 4: grad.conv2d_weight, 5: grad.conv3d_weight}


def convolve(
    x: Tensor,
    kernel: Tensor,
    bias: Tensor | None = None,
    stride: Sequence[int] | int = 1,
    circular: bool = False,
    dilation: Sequence[int] | None = None,
    groups: int = 1,
    padding: Sequence[int] | None = None,
) -> Tensor:
    """A convolution. By default it has no dilation, and the padding that keeps the signal's size."""
    dilation = _spacing(kernel, dilation)
    padding = same_padding(kernel.shape[2:], dilation) if padding is None else padding
    x, padding = _pad(x, padding, circular)
    return _CONVOLUTIONS[kernel.dim()](x, kernel, bias, stride, padding, dilation, groups)


def same_padding(kernel_size: Sequence[int], dilation: Sequence[int]) -> tuple[int, ...]:
    """How far a kernel reaches from its centre, along each side."""
    return tuple([taps // 2 * gap for taps, gap in zip(kernel_size, dilation, strict=True)])


def _spacing(kernel: Tensor, dilation: Sequence[int] | None) -> Sequence[int]:
    return [1] * (kernel.dim() - 2) if dilation is None else dilation


def _pad(x: Tensor, padding: Sequence[int], circular: bool) -> tuple[Tensor, Sequence[int]]:
    """The signal, and the zero padding left to do. Unlike ``F.pad``, it wraps as often as it has to."""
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


def _complex_inverse(matrices: Tensor) -> Tensor:
    """Not every device has a complex LU, so off the CPU ``P + iQ`` is inverted as ``[[P, −Q], [Q, P]]``."""
    if matrices.is_cpu:
        return torch.linalg.inv_ex(matrices).inverse
    P, Q = matrices.real, matrices.imag
    real_form = torch.cat([torch.cat([P, -Q], -1), torch.cat([Q, P], -1)], -2)
    left_half = torch.linalg.inv_ex(real_form).inverse[..., : matrices.shape[-1]]
    return torch.complex(*left_half.chunk(2, -2))


@dataclass(eq=False)
class Convolution(WeightMap):
    """A kernel with zero or circular padding. The kernel's bound on ``μ`` covers signals of every size.

    With zeros, a row at the edge has fewer entries than the kernel. With circular padding on a signal
    shorter than the kernel's span, taps fold onto each other. That can only lower ``μ``, and steps taken from
    the centre tap stay valid, since every bound treats a folded tap as one more neighbour.
    """

    circular: bool = False
    #: The distance between taps along each side; None for ones.
    dilation: Sequence[int] | None = None

    @property
    def groups(self) -> int:
        return self.weight.shape[0] // self.weight.shape[1]

    def plain_shape(self) -> tuple[int, ...]:
        """The shape of :meth:`plain_kernel`."""
        n = self.weight.shape[0]
        return n, n, *(2 * margin + 1 for margin in self._padding())

    def plain_kernel(self) -> Tensor:
        """The same map with no groups and no dilation: a larger kernel, filled up with zeros."""
        kernel = without_groups(self.weight)
        if kernel.shape == self.plain_shape():
            return kernel
        spread = kernel.new_zeros(self.plain_shape())
        places = [slice(None, None, gap) for gap in (1, 1, *_spacing(kernel, self.dilation))]
        spread[tuple(places)] = kernel
        return spread

    def _padding(self) -> tuple[int, ...]:
        return same_padding(self.weight.shape[2:], _spacing(self.weight, self.dilation))

    def _convolve(self, x: Tensor, kernel: Tensor) -> Tensor:
        return convolve(x, kernel, circular=self.circular, dilation=self.dilation, groups=self.groups)

    def _kernel(self, transposed: bool) -> Tensor:
        if not transposed:
            return self.weight
        return by_group(self.weight).transpose(1, 2).flatten(0, 1).flip(list(range(2, self.weight.dim())))

    def apply(self, x: Tensor) -> Tensor:
        return self._convolve(x, self.weight)

    def apply_transposed(self, w: Tensor) -> Tensor:
        return self._convolve(w, self._kernel(transposed=True))

    def arrange(self, x: Tensor) -> Tensor:
        return _channels_last(x)

    def products(self, like: Tensor, transposed: bool = False) -> Products:
        kernel = _channels_last(self._kernel(transposed))
        return Products(lambda x, c: self._convolve(x, kernel).add_(c), _channels_last)

    def shifted_inverse(self, shift: Tensor | float, like: Tensor, memo: Memo) -> RecurrentMap | None:
        if not self.circular:
            return None
        space = like.shape[2:]
        key = self.weight, shift, space, self._padding()
        return Spectral(memo.get("inverse", lambda: self._invert(shift, space), *key))

    def _invert(self, shift: Tensor | float, space: torch.Size) -> Tensor:
        """One small inverse for each frequency and group."""
        like = {"dtype": self.weight.dtype, "device": self.weight.device}
        frequencies = [torch.fft.fftfreq(size, **like) for size in space[:-1]]
        frequencies.append(torch.fft.rfftfreq(space[-1], **like))
        response = self.weight
        gaps = _spacing(self.weight, self.dilation)
        for frequency, side, margin, gap in zip(frequencies, space, self._padding(), gaps, strict=True):
            # Whole turns are taken off in integers, so that a far tap's phase is as exact as a near one's.
            offsets = [math.remainder(offset, side) for offset in range(-margin, margin + 1, gap)]
            waves = torch.exp(2j * math.pi * torch.outer(self.weight.new_tensor(offsets), frequency))
            response = response.movedim(2, -1).to(waves.dtype) @ waves
        shifted = -by_group(response).movedim((0, 1, 2), (-3, -2, -1))
        if isinstance(shift, Tensor):
            shift = shift.flatten().expand(len(self.weight)).reshape(self.groups, -1)
        shifted.diagonal(dim1=-2, dim2=-1).add_(shift)
        return _complex_inverse(shifted)

    def gradients(self, w: Tensor, x: Tensor, needed: Sequence[bool]) -> list[Tensor | None]:
        x, padding = _pad(x, self._padding(), self.circular)
        geometry = {
            "padding": padding,
            "dilation": _spacing(self.weight, self.dilation),
            "groups": self.groups,
        }
        return [_KERNEL_GRADIENTS[self.weight.dim()](x, self.weight.shape, w, **geometry)]


@dataclass(eq=False)
class Spectral(RecurrentMap):
    """A circular convolution, as a matrix for each frequency and group: ``(*frequencies, groups, m, m)``."""

    matrices: Tensor

    def apply(self, x: Tensor) -> Tensor:
        if len(x) == 0:  # the FFT refuses an empty batch
            return x.clone()
        dims = tuple(range(2, x.dim()))
        spectrum = torch.fft.rfftn(x, dim=dims).unflatten(1, self.matrices.shape[-3:-1])
        spectrum = torch.einsum("...gij,bgj...->bgi...", self.matrices, spectrum).flatten(1, 2)
        return _channels_last(torch.fft.irfftn(spectrum, x.shape[2:], dims))

    def apply_transposed(self, w: Tensor) -> Tensor:
        return Spectral(self.matrices.mH).apply(w)
