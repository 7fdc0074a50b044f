"""An activation as the kernel takes it."""

from typing import Any, NamedTuple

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
_PARAMETERS: dict[type, tuple[str, ...]] = {
    Hardtanh: ("min_val", "max_val"),
    LeakyReLU: ("negative_slope",),
    Softplus: ("beta",),
    ELU: ("alpha",),
}
#: The activations with no other slopes.
_ZERO_OR_ONE = ReLU, Hardtanh, Identity
_SLOPES, _MASK = len(_KINDS), len(_KINDS) + 1


def obstacle(phi: Activation) -> str | None:
    if type(phi) in _KINDS:
        return None
    return f"it has only the built-in activations, and {type(phi).__name__} is Python code"


class Slopes(NamedTuple):
    """The slopes of an activation at an equilibrium, which are the activation of a derivative's equation."""

    kind: int
    slope_range: tuple[float, ...]

    @classmethod
    def of(cls, phi: Activation) -> "Slopes":
        return cls(_MASK if type(phi) in _ZERO_OR_ONE else _SLOPES, tuple(phi.slope_range))


def encode(phi: Activation | Slopes) -> dict[str, Any]:
    """The fields of ``Activation`` in ``csrc/kernel.h``."""
    low, high = phi.slope_range
    kind = phi.kind if isinstance(phi, Slopes) else _KINDS[type(phi)]
    fields = {"kind": kind, "low_slope": low, "high_slope": high}
    for field, parameter in zip(("first", "second"), _PARAMETERS.get(type(phi), ()), strict=False):
        fields[field] = getattr(phi, parameter)
    return fields
