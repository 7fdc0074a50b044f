"""The convolutional equilibrium layers: ``x = φ(A ∗ x + B ∗ u + b)``."""

from functools import partial
from typing import Any, ClassVar, Literal

import torch
from torch import Tensor

from torch_nemo.activations.lookup import ActivationLike
from torch_nemo.errors import check_choice, check_count
from torch_nemo.maps.convolution import Convolution, convolve
from torch_nemo.modes import transformed
from torch_nemo.nn.constrained import ConstrainedLayer
from torch_nemo.nn.injection import Injection
from torch_nemo.nn.weights import ConstrainedWeights, ConstraintName, Eta, WeightOptions
from torch_nemo.solvers.lookup import SolverLike

_CHANNELS_LAST = {4: torch.channels_last, 5: torch.channels_last_3d}


class EquilibriumConvNd(ConstrainedLayer):
    """What the three layers below share, which is all but the names of their dimensions."""

    _space: ClassVar[tuple[str, ...]]

    def __init__(
        self,
        in_channels: int,
        out_channels: int,
        kernel_size: int | tuple[int, ...] = 3,
        stride: int | tuple[int, ...] = 1,
        *,
        padding_mode: Literal["zeros", "circular"] = "zeros",
        gamma: float = 0.95,
        activation: ActivationLike = "relu",
        solver: SolverLike = "auto",
        backward_solver: SolverLike | None = None,
        constraint: ConstraintName = "projection",
        eta: Eta = None,
        bias: bool = True,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        channels = check_count("out_channels", out_channels), check_count("in_channels", in_channels)
        taps = self._per_side("kernel_size", kernel_size)
        strides = self._per_side("stride", stride)
        if not all(size % 2 for size in taps):
            raise ValueError(f"kernel_size must be odd; got {kernel_size!r}")
        check_choice("padding_mode", padding_mode, ("zeros", "circular"))
        super().__init__(gamma, activation, solver, backward_solver)
        options = WeightOptions(constraint, eta, bias, device, dtype)
        self._weights = ConstrainedWeights.add_to(self, (*channels, *taps), options, self._memo)
        self.out_channels, self.in_channels = channels
        self.kernel_size = taps
        self.stride = strides
        self._padding_mode = padding_mode
        self.reset_parameters()

    @classmethod
    def _per_side(cls, name: str, value: int | tuple[int, ...]) -> tuple[int, ...]:
        sides = len(cls._space)
        values = value if isinstance(value, tuple | list) else [value] * sides
        if len(values) != sides:
            raise TypeError(
                f"{name} must be an integer, or one for each of {', '.join(cls._space)}; got {value!r}"
            )
        return tuple(check_count(name, size) for size in values)

    @property
    def padding_mode(self) -> str:
        """``"zeros"`` or ``"circular"``."""
        return self._padding_mode

    def inject(self, u: Tensor) -> Injection:
        function = partial(convolve, stride=self.stride, circular=self._padding_mode == "circular")
        return Injection(function, u, self.B, self.b)

    def bind(self) -> Convolution:
        return Convolution(self._weights.A_for_call(self).weight, self._padding_mode == "circular")

    def check_input(self, u: Tensor) -> None:
        dims = self.sample_dims
        if u.dim() < dims or u.shape[-dims] != self.in_channels or 0 in u.shape[-dims:]:
            raise ValueError(
                f"the input must have shape (*, {self.in_channels}, {', '.join(self._space)}), with at least "
                f"one pixel; got {tuple(u.shape)}"
            )

    def _memory_format(self, u: Tensor) -> torch.memory_format:
        if u.dim() != self.sample_dims + 1 or u.dim() == 3 or transformed():  # vmap allows only the default
            return torch.contiguous_format
        # Strides tell the two apart even for one channel.
        last = u.stride(1) == 1 and u.stride(-1) == u.shape[1] and u.stride(2) > 1
        return _CHANNELS_LAST[u.dim()] if last else torch.contiguous_format

    def _settings(self) -> dict[str, Any]:
        return {"stride": self.stride, "padding_mode": self._padding_mode, **super()._settings()}

    def extra_repr(self) -> str:
        return (
            f"{self.in_channels}, {self.out_channels}, kernel_size={self.kernel_size}, {super().extra_repr()}"
        )


class EquilibriumConv1d(EquilibriumConvNd):
    """:class:`EquilibriumConv2d` for sequences, with the same arguments.

    Shape: ``(*, in_channels, L) -> (*, out_channels, ⌈L / stride⌉)``.

    >>> EquilibriumConv1d(2, 16, kernel_size=5)(torch.rand(8, 2, 100)).shape
    torch.Size([8, 16, 100])
    """

    sample_dims = 2
    _certifiable = _freezable = True
    _space = ("length",)


class EquilibriumConv2d(EquilibriumConvNd):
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

    sample_dims = 3
    _certifiable = _freezable = True
    _space = ("height", "width")


class EquilibriumConv3d(EquilibriumConvNd):
    """:class:`EquilibriumConv2d` for volumes, with the same arguments.

    Shape: ``(*, in_channels, D, H, W) -> (*, out_channels, ⌈D / stride⌉, ⌈H / stride⌉, ⌈W / stride⌉)``.

    >>> EquilibriumConv3d(1, 4, stride=2)(torch.rand(2, 1, 8, 8, 8)).shape
    torch.Size([2, 4, 4, 4, 4])
    """

    sample_dims = 4
    _certifiable = _freezable = True
    _space = ("depth", "height", "width")
