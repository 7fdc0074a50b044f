"""Batches of gradients from ``is_grads_batched`` and ``jacobian(vectorize=True)``.

Python cannot branch on such a batch, but PyTorch loops over it when it meets an operator.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from torch_nemo.modes import vectorised

#: The functions of the calls in progress, since an operator takes only a number.
_RUNNING: dict[int, Callable[[Tensor], Tensor]] = {}


def for_each_gradient(function: Callable[[Tensor], Tensor], gradient: Tensor) -> Tensor:
    """``function(gradient)``, one gradient at a time if it is a batch of them."""
    if not vectorised(gradient):
        return function(gradient)
    _RUNNING[id(function)] = function
    try:
        return torch.ops.torch_nemo.for_each_gradient(gradient, id(function))
    finally:
        del _RUNNING[id(function)]


_NAME = "torch_nemo::for_each_gradient"
torch.library.define(_NAME, "(Tensor gradient, int function) -> Tensor")
torch.library.impl(_NAME, "CompositeImplicitAutograd", lambda gradient, key: _RUNNING[key](gradient))
