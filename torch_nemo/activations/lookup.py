"""From a name, a ``torch.nn`` module or a user's object to a checked activation."""

from collections.abc import Callable
from typing import Any

import torch
from torch import nn

from torch_nemo.activations.base import Activation, ActivationModule
from torch_nemo.activations.builtin import ELU, Hardtanh, Identity, LeakyReLU, ReLU, Sigmoid, Softplus, Tanh
from torch_nemo.errors import check_choice, check_number

ActivationLike = str | nn.Module | Activation

_NAMED: dict[str, Activation] = {
    "relu": ReLU(),
    "leaky_relu": LeakyReLU(),
    "tanh": Tanh(),
    "sigmoid": Sigmoid(),
    "softplus": Softplus(),
    "elu": ELU(),
    "hardtanh": Hardtanh(),
    "identity": Identity(),
}
_BUILT_IN = {type(activation) for activation in _NAMED.values()}
_NOT_MONOTONE = ("gelu", "silu", "swish", "mish", "hardswish", "selu")


def _softplus(module: nn.Softplus) -> Softplus:
    check_number("the threshold of Softplus", module.threshold, "20 or more, or it jumps", lambda t: t >= 20)
    return Softplus(float(module.beta))


# Exact types only: a subclass may compute something else.
MODULES: dict[type, Callable[[Any], Activation]] = {
    nn.ReLU: lambda m: ReLU(),
    nn.LeakyReLU: lambda m: LeakyReLU(float(m.negative_slope)),
    nn.Tanh: lambda m: Tanh(),
    nn.Sigmoid: lambda m: Sigmoid(),
    nn.Softplus: _softplus,
    nn.ELU: lambda m: ELU(float(m.alpha)),
    **dict.fromkeys((nn.Hardtanh, nn.ReLU6), lambda m: Hardtanh(float(m.min_val), float(m.max_val))),
    nn.Identity: lambda m: Identity(),
    ActivationModule: lambda m: resolve(m.activation),
}


def resolve(activation: ActivationLike) -> Activation:
    """The :class:`Activation` that an ``activation=`` argument stands for.

    >>> resolve(nn.LeakyReLU(0.1))
    LeakyReLU(negative_slope=0.1)
    """
    if isinstance(activation, Activation):
        if type(activation) not in _BUILT_IN:
            _check_ancestry(type(activation))
            _check_slopes(activation)
        return activation
    if type(activation) in MODULES:
        return MODULES[type(activation)](activation)
    name = activation if isinstance(activation, str) else type(activation).__name__
    if name.lower() in _NOT_MONOTONE:
        raise ValueError(
            f"activation {name!r} has slopes outside [0, 1], so the equilibrium need not exist or be unique. "
            f"Use one of {', '.join(_NAMED)}."
        )
    if not isinstance(activation, str):
        raise TypeError(
            f"activation must be a name ({', '.join(_NAMED)}), an instance of the matching torch.nn module, "
            f"or of a subclass of nemo.Activation; got {activation!r}"
        )
    check_choice("activation", activation, _NAMED)
    return _NAMED[activation]


def _check_ancestry(kind: type) -> None:
    for parent in _BUILT_IN.intersection(kind.__mro__):
        if kind.__call__ is not parent.__call__:
            raise TypeError(
                f"activation {kind.__name__} changes the function of {parent.__name__}, but would inherit "
                "its prox and derivative. Subclass nemo.Activation instead."
            )


def _check_slopes(activation: Activation) -> None:
    """Hold a user's activation to its slope range on a grid. This catches mistakes; it proves nothing."""
    name, (low, high) = type(activation).__name__, activation.slope_range
    if not (0 <= low <= high <= 1 and high > 0):
        raise ValueError(f"the slope_range of activation {name} must lie in [0, 1]; got {(low, high)}")
    grid = torch.linspace(-4, 4, 801, dtype=torch.float64).sinh()
    if type(grid) is not torch.Tensor or grid.is_meta:  # being traced: there are no values to look at
        return
    values = activation(grid)
    if values.requires_grad:
        raise ValueError(f"activation {name} has trainable parameters, which would get no gradient")
    slopes = values.diff() / grid.diff()
    least, most = slopes.min().item(), slopes.max().item()
    if not (low - 1e-6 <= least and most <= high + 1e-6):
        raise ValueError(
            f"activation {name} has slopes from {least:.4g} to {most:.4g}, outside its slope_range "
            f"{(low, high)}. Slopes must lie in [0, 1] for the equilibrium to exist and be unique."
        )
