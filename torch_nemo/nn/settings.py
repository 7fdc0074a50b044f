"""A layer's settings in its state dict, so that weights are never loaded into another function.

They are JSON in a byte tensor: tools that expect only tensors in a state dict can carry that.
"""

import json
from typing import Any

import torch
from torch import Tensor
from torch._subclasses import FakeTensor

FORMAT = 1


def encode(settings: dict[str, Any]) -> Tensor:
    text = json.dumps({"format": FORMAT, **settings})
    return torch.tensor(list(text.encode()), dtype=torch.uint8, device="cpu")


def conflict(saved: Any, settings: dict[str, Any]) -> str | None:
    """Why a state dict that holds ``saved`` does not fit a layer with ``settings``; None if it does."""
    if isinstance(saved, Tensor) and (saved.is_meta or isinstance(saved, FakeTensor)):
        return None  # like the weights beside it, it has no values
    try:
        stored = dict(json.loads(bytes(saved.to(torch.uint8).tolist())))
    except (AttributeError, TypeError, ValueError, RuntimeError):
        return "its settings are unreadable; averaging or scaling a state dict must leave _extra_state alone"
    if stored.get("format") != FORMAT:
        return f"it has format {stored.get('format')!r}, and this release reads {FORMAT}; upgrade torch-nemo"
    differences = [
        f"{name}={stored.get(name)!r} where this layer has {value!r}"
        for name, value in json.loads(json.dumps(settings)).items()
        if stored.get(name) != value
    ]
    return f"it was saved with {' and '.join(differences)}; build the layer to match" if differences else None
