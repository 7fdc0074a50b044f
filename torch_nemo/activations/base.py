"""What an activation must provide, and the general prox."""

from collections.abc import Callable

import torch
from torch import Tensor, nn

from torch_nemo.errors import check_floating, check_number

Step = Tensor | float
Map = Callable[[Tensor], Tensor]


class Activation:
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

    def __call__(self, v: Tensor) -> Tensor:
        raise NotImplementedError(f"{type(self).__name__} must define __call__")

    def derivative(self, v: Tensor) -> Tensor:
        """``φ′(v)``, itself differentiable."""
        with torch.inference_mode(False):
            return torch.func.grad(lambda t: self(t).sum())(v.clone())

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
        """The ``v`` with ``αv + (1 − α) φ(v) = z``, by Newton's method inside a shrinking bracket."""
        step = torch.as_tensor(alpha, dtype=z.dtype, device=z.device)
        rest, eps = 1 - step, torch.finfo(z.dtype).eps
        with torch.no_grad():
            v = z.detach()
            # The left side grows at a rate between α and 1, which brackets the root.
            far = v - 2 * rest * (self(v) - v) / step.clamp_max(1)
            low, high, last = torch.minimum(v, far), torch.maximum(v, far), 2 * (far - v).abs()
            for _ in range(200):
                linear, curved = step * v, rest * self(v)
                error = linear + curved - z
                move = error / (step + rest * self.derivative(v))
                low, high = torch.where(error < 0, v, low), torch.where(error > 0, v, high)
                busy = (error.abs() > eps * (linear.abs() + curved.abs())) & (high - low > eps * v.abs())
                busy &= move.abs() > eps * v.abs()
                if not busy.any():
                    break
                trusted = (v - move >= low) & (v - move <= high) & (move.abs() <= last / 2)
                move = torch.where(trusted, move, v - (low + high) / 2)
                v, last = torch.where(busy, v - move, v), torch.where(trusted, move.abs(), high - low)
        if z.requires_grad or step.requires_grad:  # one more step carries the implicit gradient
            v = v - (step * v + rest * self(v) - z) / (step + rest * self.derivative(v)).detach()
        return v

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


def check_step(alpha: Step) -> Step:
    if not isinstance(alpha, Tensor):
        return check_number("alpha", alpha, "a positive number", lambda a: a > 0)
    if not ((alpha > 0) & alpha.isfinite()).all():
        raise ValueError(f"alpha must be positive and finite; got {alpha}")
    return alpha
