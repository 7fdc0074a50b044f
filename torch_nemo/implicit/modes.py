"""The modes of PyTorch that a solve has to know about. Some have no public interface, and are kept here."""

from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad


def transformed() -> bool:
    """Whether ``torch.func`` or forward mode is at work."""
    return torch._C._are_functorch_transforms_active() or forward_ad._current_level >= 0


def exporting(like: Tensor) -> bool:
    """Whether ``like`` is one of the stand-ins with no values that ``torch.export`` traces with."""
    return isinstance(
        like, (torch._subclasses.FakeTensor, torch._subclasses.functional_tensor.FunctionalTensor)
    )


def vectorised(gradient: Tensor) -> bool:
    """Whether this is a batch of gradients from ``is_grads_batched``, which only operators can loop over."""
    return torch._C._functorch.is_legacy_batchedtensor(gradient)


@contextmanager
def outer_tangents(saved: Sequence[Any]) -> Iterator[list[Any]]:
    """Let an outer ``jvp`` see into a Function's ``jvp``, where PyTorch would silently drop its tangents.

    It gives the saved tensors without the tangents that are being worked out.
    """
    with forward_ad._set_fwd_grad_enabled(True):
        yield [tensor if tensor is None else forward_ad.unpack_dual(tensor).primal for tensor in saved]


def autocasting(like: Tensor) -> bool:
    return not like.is_meta and torch.is_autocast_enabled(like.device.type)


def full_precision(like: Tensor) -> AbstractContextManager[object]:
    """Switch autocast off: an iteration in 16 bits stalls far above any useful tolerance."""
    return torch.autocast(like.device.type, enabled=False) if autocasting(like) else nullcontext()


def working_dtype(like: Tensor) -> torch.dtype:
    """Solves run in float32 at least."""
    return torch.float64 if like.dtype == torch.float64 else torch.float32
