"""An activation as the kernel takes it."""

from typing import Any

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


def slopes_kind(phi: Activation) -> int:
    """The kind that stands for the slopes of ``phi`` at an equilibrium, in the equation of a derivative."""
    return _MASK if type(phi) in _ZERO_OR_ONE else _SLOPES


def encode(phi: Activation | int) -> dict[str, Any]:
    """The fields of ``Activation`` in ``csrc/kernel.h``, for an activation or for a :func:`slopes_kind`."""
    if isinstance(phi, int):
        return {"kind": phi, "high_slope": 1.0}
    fields: dict[str, Any] = {"kind": _KINDS[type(phi)], "high_slope": phi.slope_range[1]}
    for field, parameter in zip(("first", "second"), _PARAMETERS.get(type(phi), ()), strict=False):
        fields[field] = getattr(phi, parameter)
    return fields
