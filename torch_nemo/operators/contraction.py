"""The inner solve behind each resolvent that has no closed form."""

import math
import warnings

import torch
from torch import Tensor

from torch_nemo.activations.base import Map
from torch_nemo.errors import ConvergenceWarning
from torch_nemo.samples import Samples

_MOST_STEPS = 100_000


def contract(update: Map, x: Tensor, factor: float, samples: Samples) -> Tensor:
    """Iterate a contraction down to rounding."""
    eps = torch.finfo(x.dtype).eps
    # The weighted norm in which the map contracts can be far from the plain one; hence the square.
    steps = 2 * math.log(eps) / math.log(min(factor if factor > 0.01 else 0.01, 1 - 1e-9))
    for _ in range(min(math.ceil(steps), _MOST_STEPS)):
        previous, x = x, update(x)
        change, size = samples.size((x - previous).detach()), samples.size(x.detach())
        if not (x.requires_grad or (change > 2 * eps * size).any()):  # a gradient needs every step
            return x
    if (change > math.sqrt(eps) * size + eps * eps).any():
        warnings.warn(
            "The inner solve of a resolvent did not converge. Check the operator's constants, "
            "or take a smaller step.",
            ConvergenceWarning,
            stacklevel=2,
        )
    return x
