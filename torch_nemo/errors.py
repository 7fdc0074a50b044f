"""The package's exceptions, and the argument checks that every layer of it shares."""

import math
from collections.abc import Callable, Collection
from numbers import Integral, Real

from torch import Tensor


class ConvergenceWarning(RuntimeWarning):
    """A solve missed its tolerance, or was given a step that has no guarantee.

    >>> import warnings
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("ignore", ConvergenceWarning)
    ...     nemo.Equilibrium(1, 2)(torch.tensor([torch.nan])).tolist()
    [nan, nan]
    """


class ConvergenceError(RuntimeError):
    """A solve missed its tolerance, and its solver has ``on_failure="raise"``.

    >>> layer = nemo.Equilibrium(1, 2, solver=nemo.Auto(on_failure="raise"))
    >>> try:
    ...     layer(torch.tensor([torch.nan]))
    ... except ConvergenceError as error:
    ...     print(str(error).split(".")[0])
    The forward solve with Auto did not converge
    """


def check_choice(name: str, value: object, allowed: Collection[object]) -> None:
    if not isinstance(value, str | Real) or value not in allowed:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, allowed))}; got {value!r}")


def check_number(
    name: str, value: object, allowed: str = "a finite number", test: Callable[[float], bool] = math.isfinite
) -> float:
    """Return ``value`` as a float if it is finite and passes ``test``, which ``allowed`` puts in words."""
    if isinstance(value, Tensor) and value.dim() == 0 and not value.requires_grad:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be {allowed}; got {value!r}")
    if not (math.isfinite(value) and test(float(value))):
        raise ValueError(f"{name} must be {allowed}; got {value!r}")
    return float(value)


def check_count(name: str, value: object, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name} must be an integer of at least {least}; got {value!r}")
    if int(value) < least:
        raise ValueError(f"{name} must be an integer of at least {least}; got {value!r}")
    return int(value)


def check_flag(name: str, value: object) -> None:
    if not isinstance(value, bool):
        raise TypeError(f"{name} must be True or False; got {value!r}")


def check_floating(name: str, value: object) -> None:
    if not isinstance(value, Tensor):
        raise TypeError(f"{name} must be a floating-point tensor; got {type(value).__name__}")
    if not value.is_floating_point():
        raise TypeError(f"{name} must be a floating-point tensor; got dtype {value.dtype}")


def check_alike(name: str, value: Tensor, other_name: str, other: Tensor) -> None:
    """Require a floating-point tensor with the dtype and device of ``other``."""
    check_floating(name, value)
    if value.dtype != other.dtype or value.device != other.device:
        raise TypeError(
            f"{name} must have the dtype and device of {other_name}, {other.dtype} on {other.device}; "
            f"got {value.dtype} on {value.device}"
        )


def check_square(name: str, value: Tensor, batched: bool = False) -> None:
    check_floating(name, value)
    if value.dim() < 2 or (value.dim() > 2 and not batched) or not value.shape[-1] == value.shape[-2] > 0:
        allowed = "a square matrix, (n, n) with n ≥ 1" + (", or a batch of them" if batched else "")
        raise ValueError(f"{name} must be {allowed}; got shape {tuple(value.shape)}")


def check_width(name: str, value: Tensor, width: int) -> None:
    check_floating(name, value)
    if value.dim() == 0 or value.shape[-1] != width:
        raise ValueError(f"{name} must have shape (*, {width}); got {tuple(value.shape)}")
