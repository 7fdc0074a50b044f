"""Batch norm in certified training: the clean batch's statistics make it an affine map, which has bounds."""

import copy

import torch
from torch import Tensor, nn

BatchNorm = nn.BatchNorm1d | nn.BatchNorm2d
Weighted = nn.Linear | nn.Conv2d


def has_batch_norm(network: nn.Sequential) -> bool:
    return any(isinstance(module, BatchNorm) and module.training for module in network)


def run_and_fold(network: nn.Sequential, inputs: Tensor) -> tuple[Tensor, nn.Sequential]:
    """The network's output, and a network that applies this batch's statistics to any other input.

    Each batch norm is folded into the layer before it, which spares the bounds a pass over every feature
    map. Gradients reach the first network's parameters, through the statistics too.
    """
    folded: list[nn.Module] = []
    x = inputs
    for module in network:
        if isinstance(module, BatchNorm) and module.training:
            last = folded[-1] if folded else None
            if isinstance(last, Weighted):
                folded[-1] = _followed_by(last, module, x)
            else:
                folded.append(_followed_by(_identity(module), module, x))
        else:
            folded.append(module)
        x = module(x)
    return x, nn.Sequential(*folded)


def _followed_by(layer: Weighted, norm: BatchNorm, batch: Tensor) -> Weighted:
    """One layer that does the work of ``layer`` and then ``norm``, with the statistics of ``batch``."""
    batch = batch.to(torch.promote_types(batch.dtype, torch.float32))
    dims = [0, *range(2, batch.dim())]
    mean = batch.mean(dims, keepdim=True)
    scale = norm.weight / ((batch - mean).square().mean(dims) + norm.eps).sqrt()
    shift = -mean.flatten() if layer.bias is None else layer.bias - mean.flatten()
    tensors = {
        "weight": layer.weight * scale.view(-1, *[1] * (layer.weight.dim() - 1)),
        "bias": shift * scale + norm.bias,
    }
    merged = copy.copy(layer)
    merged._parameters = {}  # a parameter's place takes no computed tensor
    for name, tensor in tensors.items():
        setattr(merged, name, tensor.to(norm.weight.dtype))
    return merged


def _identity(norm: BatchNorm) -> Weighted:
    """A layer that passes the input of ``norm`` on unchanged."""
    channels, ones = norm.num_features, torch.ones_like(norm.weight)
    layer: Weighted
    if isinstance(norm, nn.BatchNorm2d):
        layer = nn.Conv2d(channels, channels, 1, groups=channels, bias=False, device="meta")
        layer.weight = nn.Parameter(ones.view(-1, 1, 1, 1), requires_grad=False)
    else:
        layer = nn.Linear(channels, channels, bias=False, device="meta")
        layer.weight = nn.Parameter(ones.diag(), requires_grad=False)
    return layer
