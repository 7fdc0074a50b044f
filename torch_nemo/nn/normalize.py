"""Input normalisation as a part of the model, so that certificates speak of raw inputs."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn


class Normalize(nn.Module):
    """``(u − mean) / std``, with one ``mean`` and ``std`` for each channel of ``(batch, channels, *)``."""

    mean: Tensor
    std: Tensor

    def __init__(self, mean: Sequence[float] | Tensor | float, std: Sequence[float] | Tensor | float) -> None:
        super().__init__()
        for name, values in (("mean", mean), ("std", std)):
            buffer = torch.as_tensor(values, dtype=torch.get_default_dtype())
            self.register_buffer(name, buffer.detach().flatten().clone())
        if not self.std.is_meta and not ((self.std > 0) & self.std.isfinite()).all():
            raise ValueError(f"std must be positive and finite; got {self.std.tolist()}")

    def forward(self, u: Tensor) -> Tensor:
        shape = (-1, *[1] * (u.dim() - 2))
        return (u - self.mean.view(shape)) / self.std.view(shape)
