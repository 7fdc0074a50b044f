"""The convolutional equilibrium layers: ``x = φ(A ∗ x + B ∗ u + b)``."""

from functools import partial
from typing import Any, ClassVar, Literal

import torch
from torch import Tensor

from torch_nemo.activations.lookup import ActivationLike
from torch_nemo.errors import check_choice, check_count
from torch_nemo.maps.convolution import Convolution, convolve, same_padding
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
        padding: Literal["same", "valid"] | int | tuple[int, ...] = "same",
        dilation: int | tuple[int, ...] = 1,
        groups: int = 1,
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
        in_channels = check_count("in_channels", in_channels)
        out_channels = check_count("out_channels", out_channels)
        groups = check_count("groups", groups)
        if in_channels % groups or out_channels % groups:
            raise ValueError(
                f"groups must divide both in_channels, {in_channels}, and out_channels, {out_channels}; "
                f"got {groups}"
            )
        taps = self._per_side("kernel_size", kernel_size)
        strides = self._per_side("stride", stride)
        if not all(size % 2 for size in taps):
            raise ValueError(f"kernel_size must be odd; got {kernel_size!r}")
        check_choice("padding_mode", padding_mode, ("zeros", "circular"))
        super().__init__(gamma, activation, solver, backward_solver)
        options = WeightOptions(constraint, eta, bias, device, dtype)
        B_shape = (out_channels, in_channels // groups, *taps)
        self._weights = ConstrainedWeights.add_to(self, B_shape, options, self._memo, groups=groups)
        self.in_channels = in_channels
        self.out_channels = out_channels
        self.kernel_size = taps
        self.stride = strides
        self.padding = self._checked_padding(padding)
        self.dilation = self._per_side("dilation", dilation)
        self._groups = groups
        self._padding_mode = padding_mode
        self.reset_parameters()

    @classmethod
    def _per_side(cls, name: str, value: int | tuple[int, ...], least: int = 1) -> tuple[int, ...]:
        sides = len(cls._space)
        values = value if isinstance(value, tuple | list) else [value] * sides
        if len(values) != sides:
            raise TypeError(
                f"{name} must be an integer, or one for each of {', '.join(cls._space)}; got {value!r}"
            )
        return tuple(check_count(name, size, least) for size in values)

    @classmethod
    def _checked_padding(cls, padding: str | int | tuple[int, ...]) -> str | tuple[int, ...]:
        if not isinstance(padding, str):
            return cls._per_side("padding", padding, least=0)
        if padding not in ("same", "valid"):
            raise ValueError(f"padding must be 'same', 'valid' or a number of pixels; got {padding!r}")
        return padding

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Older releases pickled no padding, dilation or groups."""
        defaults = {"padding": "same", "dilation": (1,) * len(self._space), "_groups": 1}
        super().__setstate__({**defaults, **state})

    @property
    def groups(self) -> int:
        """How many blocks the channels are split into. Neither ``A`` nor ``B`` links two of them."""
        return self._groups

    @property
    def padding_mode(self) -> str:
        """``"zeros"`` or ``"circular"``."""
        return self._padding_mode

    def inject(self, u: Tensor) -> Injection:
        function = partial(
            convolve,
            stride=self.stride,
            circular=self._padding_mode == "circular",
            dilation=self.dilation,
            groups=self.groups,
            padding=self._margins(),
        )
        return Injection(function, u, self.B, self.b)

    def bind(self) -> Convolution:
        A = self._weights.A_for_call(self).weight
        return Convolution(A, self._padding_mode == "circular", self.dilation)

    def _reach(self) -> tuple[int, ...]:
        return same_padding(self.kernel_size, self.dilation)

    def _margins(self) -> tuple[int, ...]:
        """The padding of the input, in pixels."""
        if isinstance(self.padding, str):
            return self._reach() if self.padding == "same" else (0,) * len(self._space)
        return self.padding

    def check_input(self, u: Tensor) -> None:
        dims = self.sample_dims
        if u.dim() < dims or u.shape[-dims] != self.in_channels or 0 in u.shape[-dims:]:
            raise ValueError(
                f"the input must have shape (*, {self.in_channels}, {', '.join(self._space)}), with at least "
                f"one pixel; got {tuple(u.shape)}"
            )
        if self.padding == "same":
            return
        least = [
            max(2 * (reach - margin), 0) + 1
            for reach, margin in zip(self._reach(), self._margins(), strict=True)
        ]
        if any(side < limit for side, limit in zip(u.shape[1 - dims :], least, strict=True)):
            raise ValueError(
                f"with padding={self.padding!r}, the input's {', '.join(self._space)} must be at least "
                f"{', '.join(map(str, least))} to hold the kernel; got shape {tuple(u.shape)}. Pad it more."
            )

    def _memory_format(self, u: Tensor) -> torch.memory_format:
        if u.dim() != self.sample_dims + 1 or u.dim() == 3 or transformed():  # vmap allows only the default
            return torch.contiguous_format
        # Strides tell the two apart even for one channel.
        last = u.stride(1) == 1 and u.stride(-1) == u.shape[1] and u.stride(2) > 1
        return _CHANNELS_LAST[u.dim()] if last else torch.contiguous_format

    def _implied_settings(self) -> dict[str, Any]:
        return {"padding": "same", "dilation": (1,) * len(self._space), "groups": 1}

    def _settings(self) -> dict[str, Any]:
        padding = "same" if self._margins() == self._reach() else self._margins()
        geometry = {"padding": padding, "dilation": self.dilation, "groups": self._groups}
        implied = self._implied_settings()
        unusual = {name: value for name, value in geometry.items() if value != implied[name]}
        return {"stride": self.stride, **unusual, "padding_mode": self._padding_mode, **super()._settings()}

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
        kernel_size: Odd. Both convolutions use it.
        stride: That of the input convolution.
        padding: That of the input convolution: a number of pixels, ``"valid"`` for none, or ``"same"`` for
            ``dilation * (kernel_size // 2)``. ``A`` always keeps the size of the state.
        dilation: The distance between the taps of both convolutions.
        groups: Both convolutions split their channels into this many blocks, as ``nn.Conv2d`` does.
        padding_mode: ``"zeros"`` or ``"circular"``.

    The other arguments are those of :class:`Equilibrium`, with one ``eta`` for each channel. A channels-last
    input gives a channels-last output.

    Shape: ``(*, in_channels, H, W) -> (*, out_channels, ⌈H / stride⌉, ⌈W / stride⌉)``. With another
    ``padding``, the output has the shape that ``nn.Conv2d`` gives.

    >>> EquilibriumConv2d(1, 32, kernel_size=3, stride=2)(torch.rand(8, 1, 28, 28)).shape
    torch.Size([8, 32, 14, 14])
    >>> EquilibriumConv2d(4, 8, dilation=2, groups=2, padding=0)(torch.rand(8, 4, 28, 28)).shape
    torch.Size([8, 8, 24, 24])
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
