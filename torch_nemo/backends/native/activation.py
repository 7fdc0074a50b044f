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


def encode(phi: Activation, linearised: bool = False) -> dict[str, Any]:
    """The fields of ``Activation`` in ``csrc/kernel.h``.

    They stand for ``phi``, or if it is ``linearised``, for its slopes in the equation of a derivative.
    """
    low, high = phi.slope_range
    fields = {"low_slope": low, "high_slope": high}
    if linearised:
        return {"kind": _MASK if type(phi) in _ZERO_OR_ONE else _SLOPES, **fields}
    for field, parameter in zip(("first", "second"), _PARAMETERS.get(type(phi), ()), strict=False):
        fields[field] = getattr(phi, parameter)
    return {"kind": _KINDS[type(phi)], **fields}
