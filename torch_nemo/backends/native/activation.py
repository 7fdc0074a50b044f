"""An activation as the kernel takes it."""

from typing import NamedTuple

from torch_nemo.activations import (
    ELU,
    Activation,
    Hardtanh,
    Identity,
    LeakyReLU,
    ReLU,
    Sigmoid,
    Softplus,
    Tanh,
)

#: In the order of ``Kind`` in ``csrc/kernel.h``. Exact types only: a subclass may compute something else.
_KINDS = {
    kind: code
    for code, kind in enumerate((ReLU, LeakyReLU, Hardtanh, Identity, Tanh, Sigmoid, Softplus, ELU))
}
_SLOPES, _MASK = len(_KINDS), len(_KINDS) + 1


class NativeActivation(NamedTuple):
    kind: int
    first: float = 0.0
    second: float = 0.0
    low_slope: float = 0.0
    high_slope: float = 1.0


def obstacle(phi: Activation) -> str | None:
    if type(phi) in _KINDS:
        return None
    return f"it has only the built-in activations, and {type(phi).__name__} is Python code"


def encode(phi: Activation, linearised: bool) -> NativeActivation:
    """``phi``, or its slopes at an equilibrium."""
    if linearised:
        return NativeActivation(_MASK if type(phi) in (ReLU, Hardtanh, Identity) else _SLOPES)
    kind = _KINDS[type(phi)]
    if isinstance(phi, Hardtanh):
        return NativeActivation(kind, phi.min_val, phi.max_val)
    if isinstance(phi, LeakyReLU):
        return NativeActivation(kind, phi.negative_slope)
    if isinstance(phi, Softplus):
        return NativeActivation(kind, phi.beta)
    if isinstance(phi, ELU):
        return NativeActivation(kind, phi.alpha)
    return NativeActivation(kind, high_slope=phi.slope_range[1])
