"""Each test here rules out one kind of fault, for every kind of layer."""

import pytest
import torch

import torch_nemo as nemo


class Kind:
    """Builds small layers of one kind, with three inputs and `n` units or channels, and inputs for them."""

    def __init__(self, name):
        self.name = name
        self.space = () if name == "dense" else (2, 3)

    def layer(self, n=4, dtype=torch.float64, **options):
        if self.name == "dense":
            return nemo.Equilibrium(3, n, dtype=dtype, **options)
        return nemo.EquilibriumConv2d(3, n, padding_mode=self.name, dtype=dtype, **options)

    def input(self, *batch, dtype=torch.float64):
        return torch.randn(*batch, 3, *self.space, dtype=dtype)

    def set_diagonal(self, layer, value):
        """Make `raw_A` a multiple of the identity."""
        with torch.no_grad():
            centre = layer.raw_A.zero_()[(..., *[1] * len(self.space))]
            centre.diagonal().fill_(value)


@pytest.fixture(params=["dense", "zeros", "circular"])
def kind(request):
    return Kind(request.param)
