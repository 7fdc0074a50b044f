"""Notice when a layer's feedback has died."""

import torch
from torch import nn

from torch_nemo import norms
from torch_nemo.nn import ContractingRNN, EquilibriumGraphConv
from torch_nemo.nn.constrained import ConstrainedLayer

#: A layer is reported once this share of its units is affected.
_DEAD_SHARE = 0.5


def dead_feedback(network: nn.Module) -> dict[str, str]:
    """A message for each such layer, by its name."""
    return {
        name: (
            f"The feedback of {type(layer).__name__} ({name}) has died in {share:.0%} of its units. The "
            f"projection holds their rows of A at gamma = {layer.gamma:g} on the diagonal and 0 elsewhere, "
            "where they get no gradient. Lower model.weight_decay, or raise gamma."
        )
        for name, layer in network.named_modules()
        if isinstance(layer, ConstrainedLayer | ContractingRNN) and layer.raw_A.requires_grad
        if (share := _dead_share(layer)) >= _DEAD_SHARE
    }


@torch.no_grad()
def _dead_share(layer: ConstrainedLayer | ContractingRNN) -> float:
    """The share of the rows that lie in the corner of the feasible set, where the projection is constant."""
    A = layer.A
    rows = A.flatten(1)
    if isinstance(layer, EquilibriumGraphConv):
        rows = torch.cat([rows, layer.W], 1)
    diagonal = norms.diagonal(A)
    has_no_link = rows.count_nonzero(1) == (diagonal != 0)
    is_at_gamma = diagonal >= layer.gamma - 4 * torch.finfo(A.dtype).eps * abs(layer.gamma)
    return (has_no_link & is_at_gamma).float().mean().item()
