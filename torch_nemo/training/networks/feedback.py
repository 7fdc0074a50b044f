"""Keep weight decay from killing a layer's feedback, and notice when that has died all the same."""

import torch
from torch import nn

from torch_nemo import norms
from torch_nemo.nn import ContractingRNN, EquilibriumGraphConv
from torch_nemo.nn.constrained import ConstrainedLayer

#: A layer is reported once this share of its units is affected.
_DEAD_SHARE = 0.5


def decay_toward_start(optimizer: torch.optim.Optimizer, network: nn.Module) -> None:
    """Have the optimiser's weight decay spare the amount by which a low ``gamma`` lowers the diagonal.

    At a ``gamma`` of 0 or less, raw weights of zero lie where the projection passes no gradient.
    """
    layers = _trained_layers(network).values()

    @torch.no_grad()
    def restore(*_: object) -> None:
        decay = optimizer.param_groups[0]["lr"] * optimizer.param_groups[0]["weight_decay"]
        for layer in layers:
            if decay and (drop := layer._weights.drop(layer)) and layer.raw_A.grad is not None:
                norms.diagonal_view(layer.raw_A).sub_(decay * drop * layer._raw_scale)

    optimizer.register_step_post_hook(restore)


def dead_feedback(network: nn.Module) -> dict[str, str]:
    """A message for each such layer, by its name."""
    return {
        name: (
            f"The feedback of {type(layer).__name__} ({name}) has died in {share:.0%} of its units. The "
            f"projection holds their rows of A at gamma = {layer.gamma:g} on the diagonal and 0 elsewhere, "
            "where they get no gradient. Lower model.lr or model.weight_decay, or raise gamma."
        )
        for name, layer in _trained_layers(network).items()
        if (share := _dead_share(layer)) >= _DEAD_SHARE
    }


def _trained_layers(network: nn.Module) -> dict[str, ConstrainedLayer | ContractingRNN]:
    return {
        name: layer
        for name, layer in network.named_modules()
        if isinstance(layer, ConstrainedLayer | ContractingRNN) and layer.raw_A.requires_grad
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
