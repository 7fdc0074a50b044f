"""The propagation layer's formula, pixel by pixel, as a dense solve in float64."""

import itertools
import math

import torch


def dense_propagation(layer, values, confidence, weights, source=None, mask=None):
    """Differentiable. It takes inputs in which every pixel of the mask reaches a known one."""
    batch, _, height, width = values.shape
    pixels = torch.arange(height * width).view(height, width)
    mask = torch.ones(batch, height * width, dtype=torch.bool) if mask is None else mask.flatten(1)
    W = torch.zeros(batch, height * width, height * width, dtype=torch.float64)
    for k, (down, right) in enumerate(layer.offsets):
        inside = [
            (i, j)
            for i, j in itertools.product(range(height), range(width))
            if 0 <= i + down < height and 0 <= j + right < width
        ]
        rows, columns = torch.tensor(inside, dtype=torch.int64).view(-1, 2).T
        W[:, pixels[rows, columns], pixels[rows + down, columns + right]] = weights[
            :, k, rows, columns
        ].double()
    W = (W + W.mT if layer.symmetric else W).where(mask[:, None] & mask[..., None], 0)
    confidence = confidence.flatten(1)
    is_pinned = confidence if confidence.dtype == torch.bool else confidence == math.inf
    is_free = (mask & ~is_pinned)[..., None]
    W, c = W.where(is_free, 0), confidence.double()[..., None].where(is_free, 1)
    b = c * values.double().flatten(2).mT.where(mask[..., None], 0)
    if source is not None:
        b = b + source.double().flatten(2).mT.where(is_free, 0)
    x = torch.linalg.solve(torch.diag_embed(W.sum(2) + c[..., 0]) - W, b)
    return x.mT.reshape(values.shape)


def random_inputs(layer, height, width, batch=2, channels=2, dtype=torch.float64, spread=1.0):
    """Values, a confidence with pinned, soft and unknown pixels, weights and a source."""
    kind = torch.randint(8, (batch, 1, height, width))
    kind[..., 0, 0] = 1
    confidence = (
        (torch.rand(kind.shape, dtype=dtype) + 0.1).where(kind == 1, 0).masked_fill(kind == 2, math.inf)
    )
    values, source = torch.randn(2, batch, channels, height, width, dtype=dtype)
    weights = (spread * torch.randn(batch, len(layer.offsets), height, width, dtype=dtype)).exp()
    return values, confidence, weights, source
