"""How a layer's input enters its equation."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torch_nemo.operators.error_bounds import Offset


class Injection:
    """``c = function(u, *weights)``, not yet evaluated, so that the layer can choose the precision.

    ``function`` must be a sum of products of its arguments' entries, as ``linear`` and the convolutions
    are: the error bound evaluates it on absolute values. A weight may be None.

    >>> Injection(torch.nn.functional.linear, torch.ones(1, 3), torch.ones(2, 3), None).value(torch.float64)
    tensor([[3., 3.]], dtype=torch.float64)
    """

    def __init__(self, function: Callable[..., Tensor], u: Tensor, *weights: Tensor | None) -> None:
        self.function, self.u, self.weights = function, u, weights

    def converted(self, convert: Callable[[Tensor], Tensor]) -> "Injection":
        """The same function, with ``convert`` applied to each of its arguments."""
        weights = [None if weight is None else convert(weight) for weight in self.weights]
        return Injection(self.function, convert(self.u), *weights)

    def value(self, dtype: torch.dtype) -> Tensor:
        """``c``, worked out in ``dtype``."""
        arguments = [self.u, *self.weights]
        for index, tensor in enumerate(arguments):
            if tensor is not None and tensor.dtype != dtype and tensor.is_floating_point():
                arguments[index] = tensor.to(dtype)
        return self.function(*arguments)

    def offset(self, dtype: torch.dtype) -> Offset:
        """``c``, and a bound on its rounding error."""
        shapes = [weight.shape for weight in self.weights if weight is not None]
        terms = sum(math.prod(shape[1:]) + math.prod(shape[:1]) for shape in shapes)  # rows and columns
        size = self.converted(Tensor.abs).value(dtype)
        return Offset(self.value(dtype), (terms + 2) * torch.finfo(dtype).eps * size)
