"""The modes of PyTorch that a solve has to know about."""

from contextlib import AbstractContextManager, nullcontext

import torch
from torch import Tensor


def transformed() -> bool:
    """Whether ``torch.func`` or forward mode is at work. PyTorch has no public way to ask."""
    return torch._C._are_functorch_transforms_active() or torch.autograd.forward_ad._current_level >= 0


def autocasting(like: Tensor) -> bool:
    return not like.is_meta and torch.is_autocast_enabled(like.device.type)


def full_precision(like: Tensor) -> AbstractContextManager[object]:
    """Switch autocast off: an iteration in 16 bits stalls far above any useful tolerance."""
    return torch.autocast(like.device.type, enabled=False) if autocasting(like) else nullcontext()


def working_dtype(like: Tensor) -> torch.dtype:
    """Solves run in float32 at least."""
    return torch.float64 if like.dtype == torch.float64 else torch.float32
