"""The parts of certified training: its start, its attack and its loss."""

import math

import torch
from torch import Tensor, nn

from torch_nemo.certify.modules import stages
from torch_nemo.certify.propagation import Enclosure
from torch_nemo.certify.stages import Box
from torch_nemo.nn.constrained import ConstrainedLayer
from torch_nemo.precision import full_precision
from torch_nemo.solvers import Auto

#: For the certificates that commands report. Its error widens a bound too little to matter.
CERTIFYING = Auto(tol=1e-7)


def initialise_for_intervals(hidden: nn.Sequential) -> None:
    """Redraw the hidden layers' input weights so that intervals keep their width from layer to layer.

    A row's absolute values sum to 2 on average, and ReLU halves that (Shi et al. 2021).
    """
    for module in hidden:
        if isinstance(module, ConstrainedLayer | nn.Linear | nn.Conv2d):
            weight = module.B if isinstance(module, ConstrainedLayer) else module.weight
            if weight.requires_grad:
                nn.init.normal_(weight, std=math.sqrt(2 * math.pi) / weight[0].numel())


def attack(network: nn.Module, box: Box, labels: Tensor, steps: int) -> Tensor:
    """A point of high loss in each box, by PGD from a random start. Parameters get no gradient."""
    width = box.upper - box.lower
    point = box.lower + torch.rand_like(width) * width
    for _ in range(steps):
        with torch.enable_grad():
            loss = nn.functional.cross_entropy(network(point.requires_grad_()), labels, reduction="sum")
        (gradient,) = torch.autograd.grad(loss, point)
        point = (point.detach() + 1.25 / steps * width * gradient.sign()).clamp(*box)
    return point


def shrunk(box: Box, point: Tensor, share: float) -> Box:
    """The box, scaled by ``share`` about a point inside it."""
    return Box(point.lerp(box.lower, share), point.lerp(box.upper, share))


def worst_case_loss(network: nn.Module, box: Box, labels: Tensor, method: str) -> Tensor:
    """The cross-entropy with every margin at its lower bound. For speed, the bounds are not widened."""
    with full_precision(box.lower):
        margins = Enclosure(stages(network, lambda tensor: tensor.to(box.lower.dtype), None), box).margins(
            labels, method
        )
    return torch.logsumexp(nn.functional.pad(-margins, (1, 0)), 1).mean()
