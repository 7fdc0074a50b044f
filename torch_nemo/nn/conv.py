"""The convolutional equilibrium layer."""

from collections.abc import Callable
from functools import partial
from typing import Any, Literal

import torch
from torch import Tensor

from torch_nemo.activations.lookup import ActivationLike
from torch_nemo.errors import check_choice, check_count
from torch_nemo.implicit.modes import transformed
from torch_nemo.nn.layer import Constraint, EquilibriumLayer, Eta
from torch_nemo.operators.convolution import convolve
from torch_nemo.solvers.lookup import SolverLike


class EquilibriumConv2d(EquilibriumLayer):
    """Returns the ``x`` with ``x = φ(A ∗ x + B ∗ u + b)``. ``μ∞(A) ≤ gamma`` holds on images of every size.

    Args:
        kernel_size: Odd. Both convolutions use it, padded by ``kernel_size // 2``.
        stride: That of the input convolution.
        padding_mode: ``"zeros"`` or ``"circular"``.

    The other arguments are those of :class:`Equilibrium`, with one ``eta`` for each channel. A channels-last
    input gives a channels-last output.

    Shape: ``(*, in_channels, H, W) -> (*, out_channels, ⌈H / stride⌉, ⌈W / stride⌉)``.

    >>> EquilibriumConv2d(1, 32, kernel_size=3, stride=2)(torch.rand(8, 1, 28, 28)).shape
    torch.Size([8, 32, 14, 14])
    """

    _dims = 3

    def __init__(
        self,
        in_channels: int,
        out_channels: int,
        kernel_size: int | tuple[int, int] = 3,
        stride: int | tuple[int, int] = 1,
        *,
        padding_mode: Literal["zeros", "circular"] = "zeros",
        gamma: float = 0.95,
        activation: ActivationLike = "relu",
        solver: SolverLike = "auto",
        backward_solver: SolverLike | None = None,
        constraint: Constraint = "projection",
        eta: Eta = None,
        bias: bool = True,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        channels = check_count("out_channels", out_channels), check_count("in_channels", in_channels)
        taps, strides = _pair("kernel_size", kernel_size), _pair("stride", stride)
        if not all(size % 2 for size in taps):
            raise ValueError(f"kernel_size must be odd; got {kernel_size!r}")
        check_choice("padding_mode", padding_mode, ("zeros", "circular"))
        options = gamma, activation, solver, backward_solver, constraint, eta, bias
        super().__init__((*channels, *taps), padding_mode, *options, {"device": device, "dtype": dtype})
        self.out_channels, self.in_channels = channels
        self.kernel_size, self.stride = taps, strides

    @property
    def padding_mode(self) -> str:
        return self._kind

    def _input_map(self) -> Callable[[Tensor, Tensor, Tensor | None], Tensor]:
        return partial(convolve, stride=self.stride, circular=self._kind == "circular")

    def _check_input(self, u: Tensor) -> None:
        if u.dim() < 3 or u.shape[-3] != self.in_channels or u.shape[-2] == 0 or u.shape[-1] == 0:
            raise ValueError(
                f"the input must have shape (*, {self.in_channels}, height, width), with at least one pixel; "
                f"got {tuple(u.shape)}"
            )

    def _memory_format(self, u: Tensor) -> torch.memory_format:
        # Strides tell the two apart even for one channel. vmap allows no layout but the default.
        last = u.dim() == 4 and u.stride(1) == 1 and u.stride(3) == u.shape[1] and u.stride(2) > 1
        return torch.channels_last if last and not transformed() else torch.contiguous_format

    def _settings(self) -> dict[str, Any]:
        return {"stride": self.stride, "padding_mode": self._kind, **super()._settings()}

    def extra_repr(self) -> str:
        return (
            f"{self.in_channels}, {self.out_channels}, kernel_size={self.kernel_size}, {super().extra_repr()}"
        )


def _pair(name: str, value: int | tuple[int, int]) -> tuple[int, int]:
    first, second = value if isinstance(value, tuple | list) and len(value) == 2 else (value, value)
    return check_count(name, first), check_count(name, second)
