"""What an activation must provide, and the defaults for the rest."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from torch_nemo.activations.prox import find_preimage
from torch_nemo.errors import check_floating, check_number
from torch_nemo.modes import is_torch_error, unwrapped
from torch_nemo.registry import Registered

Step = Tensor | float
Map = Callable[[Tensor], Tensor]


class Activation(Registered):
    """An entrywise function ``φ`` whose slopes lie in ``slope_range``, a part of ``[0, 1]``.

    Such a function is the prox of a convex ``f``. A subclass needs only ``__call__``, written in
    differentiable torch operations and with no trainable parameters; the rest has general defaults.

    >>> class Softsign(Activation):
    ...     def __call__(self, v):
    ...         return v / (1 + v.abs())
    >>> Softsign().prox(torch.tensor(0.75), 0.5)
    tensor(0.5000)
    """

    #: The least and the greatest slope.
    slope_range: tuple[float, float] = (0.0, 1.0)
    #: Whether ``φ″`` is zero wherever it exists. Such activations have a cheap prox.
    piecewise_linear: bool = False
    #: The most that ``|φ″| / φ′`` is taken to be, which for tanh is 2. It sets the rounding of a slope.
    _bending: Any = 2.0

    def __call__(self, v: Tensor) -> Tensor:
        raise NotImplementedError(f"{type(self).__name__} must define __call__")

    def derivative(self, v: Tensor) -> Tensor:
        """``φ′(v)``, itself differentiable."""
        with torch.inference_mode(False):
            try:
                return torch.func.grad(lambda t: self(t).sum())(v.clone())
            except RuntimeError as error:
                if not is_torch_error(error, "torch.func under hooks"):
                    raise
        return _slopes_in_checkpoint(self, v)

    def inverse(self, x: Tensor) -> Tensor:
        """The ``v`` nearest to ``x`` with ``φ(v) = x``, and NaN outside the range of ``φ``."""
        raise NotImplementedError(f"{type(self).__name__} does not define inverse")

    def prox(self, z: Tensor, alpha: Step) -> Tensor:
        """``prox_{αf}(z)``, for a positive step that is a number or broadcasts to ``z``."""
        check_floating("z", z)
        return self.prox_map(check_step(alpha))(z.clone())

    def prox_map(self, alpha: Step) -> Map:
        """:meth:`prox` for a fixed step, as a function that may overwrite its argument."""
        return lambda z: self(self.preimage(z, alpha))

    def preimage(self, z: Tensor, alpha: Step) -> Tensor:
        """The ``v`` with ``αv + (1 − α) φ(v) = z``, so that ``φ(v)`` is the prox."""
        return find_preimage(self, self.derivative, z, alpha)

    def module(self) -> nn.Module:
        """The same function as an ``nn.Module``."""
        return ActivationModule(self)

    def __repr__(self) -> str:
        """With the settings, since a layer's state dict tells activations apart by this."""
        values = {k: v.tolist() if isinstance(v, Tensor) else v for k, v in vars(self).items()}
        plain = (f"{k}={v!r}" for k, v in values.items() if isinstance(v, int | float | str | tuple | list))
        return f"{type(self).__name__}({', '.join(plain)})"


class ActivationModule(nn.Module):
    """Applies an activation that has no ``torch.nn`` counterpart."""

    def __init__(self, activation: Activation) -> None:
        super().__init__()
        self.activation = activation

    def forward(self, v: Tensor) -> Tensor:
        return self.activation(v)


def _slopes_in_checkpoint(phi: Map, v: Tensor) -> Tensor:
    """``φ′(v)`` where ``torch.func`` refuses to run. The plain hooks keep this graph out of a checkpoint."""
    tracking = torch.is_grad_enabled() and v.requires_grad
    plain_hooks = torch.autograd.graph.saved_tensors_hooks(torch.detach, lambda saved: saved)
    with torch.inference_mode(False), torch.enable_grad(), plain_hooks:
        point = v.clone() if tracking else v.detach().clone().requires_grad_()
        return torch.autograd.grad(phi(point).sum(), point, create_graph=tracking)[0]


def check_step(alpha: Step) -> Step:
    if not isinstance(alpha, Tensor):
        return check_number("alpha", alpha, "a positive number", lambda a: a > 0)
    values = unwrapped(alpha)
    if not ((values > 0) & values.isfinite()).all():
        raise ValueError(f"alpha must be positive and finite; got {values}")
    return alpha
