"""A path around some layers."""

import torch
from torch import Tensor, nn


class BesideInput(nn.Module):
    """Gives the output of ``layers`` and then their input, side by side: ``(batch, m) -> (batch, n + m)``.

    A linear head on it is a linear model of the input, plus what the layers add.
    """

    def __init__(self, layers: nn.Sequential) -> None:
        super().__init__()
        self.layers = layers

    def forward(self, u: Tensor) -> Tensor:
        return torch.cat([self.layers(u), u], 1)
