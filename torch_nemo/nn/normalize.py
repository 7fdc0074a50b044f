"""Input normalisation as a part of the model, so that certificates speak of raw inputs."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torch_nemo.modes import has_values
from torch_nemo.nn.upgrades import upgrade_normalize


class Normalize(nn.Module):
    """``(u − mean) / std``, with one ``mean`` and ``std`` for each channel of ``(batch, channels, *)``.

    In a 16-bit model, whose three digits could not tell 2001 from 2002, it works in float32 and then casts.

    >>> Normalize([1.0, 2.0], [1.0, 4.0])(torch.tensor([[3.0, 4.0]]))
    tensor([[2.0000, 0.5000]])
    """

    mean: Tensor
    std: Tensor
    #: The dtype of the model, if that has 16 bits.
    _narrow_dtype: torch.dtype | None = None

    def __init__(self, mean: Sequence[float] | Tensor | float, std: Sequence[float] | Tensor | float) -> None:
        super().__init__()
        for name, values in (("mean", mean), ("std", std)):
            buffer = torch.as_tensor(values, dtype=torch.get_default_dtype())
            self.register_buffer(name, buffer.detach().flatten().clone())
        self._initial = {"mean": _numbers(mean), "std": _numbers(std)}
        if not all(0 < value < math.inf for value in self._initial["std"] or ()):
            raise ValueError(f"std must be positive and finite; got {self._initial['std']}")

    def reset_parameters(self) -> None:
        """Fill the buffers with the constructor's values, as is needed after ``to_empty``."""
        for name, values in self._initial.items():
            if values is None:
                raise RuntimeError(
                    f"{name} was given as a tensor with no values; give numbers, or load a state dict"
                )
            self.get_buffer(name).copy_(self.get_buffer(name).new_tensor(values))

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(upgrade_normalize(state))

    def forward(self, u: Tensor) -> Tensor:
        shape = (-1, *[1] * (u.dim() - 2))
        result = (u - self.mean.view(shape)) / self.std.view(shape)
        return result if self._narrow_dtype is None else result.to(self._narrow_dtype)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> "Normalize":
        mean, std = self.mean, self.std
        dtype = fn(mean.new_empty(0, dtype=self._narrow_dtype or mean.dtype)).dtype
        super()._apply(fn, recurse)
        if self.mean.element_size() < 4 <= mean.element_size():
            self.mean, self.std = (values.to(self.mean.device, torch.float32) for values in (mean, std))
        self._narrow_dtype = dtype if dtype.itemsize < 4 else None
        return self


class Denormalize(Normalize):
    """Turns a model's outputs into their own units. Its result keeps all its digits in a 16-bit model."""

    def forward(self, u: Tensor) -> Tensor:
        return (u - self.mean) / self.std


def _numbers(values: Any) -> list[float] | None:
    """``values`` as a flat list, or None for a tensor that holds none."""
    if isinstance(values, Tensor) and not has_values(values):
        return None
    if hasattr(values, "tolist"):
        values = values.tolist()
    if not isinstance(values, Sequence):
        return [float(values)]
    return [number for part in values for number in _numbers(part) or ()]
