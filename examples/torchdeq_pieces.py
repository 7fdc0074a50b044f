"""Two parts of TorchDEQ that neither PyTorch nor torch-nemo has. Copy the one that you need."""

from collections.abc import Callable

import torch
from torch import Tensor, nn


class RowScale(nn.Module):
    """The scale that TorchDEQ's spectral norm learns for each row, unless ``norm_no_scale`` is set.

    Register it after PyTorch's spectral norm::

        nn.utils.parametrizations.spectral_norm(linear)
        nn.utils.parametrize.register_parametrization(linear, "weight", RowScale(linear.weight))
    """

    def __init__(self, weight: Tensor) -> None:
        super().__init__()
        self.scale = nn.Parameter(weight.new_ones(len(weight), *[1] * (weight.dim() - 1)))

    def forward(self, weight: Tensor) -> Tensor:
        return self.scale * weight


def spectral_radius(f: Callable[[Tensor], Tensor], z: Tensor, steps: int = 200) -> Tensor:
    """For each sample, the rate at which plain steps converge near the equilibrium ``z``.

    It takes the mean growth over many steps, so it is also right where the largest eigenvalues are a
    complex pair.
    """
    z = z.detach().requires_grad_()
    image, v, growths = f(z), torch.randn_like(z), []
    for _ in range(steps):
        (v,) = torch.autograd.grad(image, z, v, retain_graph=True)
        length = v.flatten(1).norm(dim=1).clamp_min(1e-30)
        v = v / length.view(-1, *[1] * (v.dim() - 1))
        growths.append(length.log())
    return torch.stack(growths[steps // 2 :]).mean(0).exp()
