"""The loss of certified training."""

import torch
from torch import Tensor, nn

from torch_nemo.certify.modules import stages
from torch_nemo.certify.propagation import Enclosure
from torch_nemo.certify.stages import Box
from torch_nemo.precision import full_precision
from torch_nemo.solvers import Auto

#: For the certificates that commands report. Its error widens a bound too little to matter.
CERTIFYING = Auto(tol=1e-7)


def worst_case_loss(network: nn.Module, box: Box, labels: Tensor, method: str) -> Tensor:
    """The cross-entropy with every margin at its lower bound. For speed, the bounds are not widened."""
    with full_precision(box.lower):
        margins = Enclosure(stages(network, lambda tensor: tensor.to(box.lower.dtype), None), box).margins(
            labels, method
        )
    return torch.logsumexp(nn.functional.pad(-margins, (1, 0)), 1).mean()
