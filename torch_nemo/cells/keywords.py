"""Which keywords are a cell's own. Those of a call go to the cell, so they can clash with our options."""

import inspect
from collections.abc import Callable
from dataclasses import fields
from functools import partial
from typing import Any

from torch import nn

from torch_nemo.solvers import Solver

_SOLVER_OPTIONS = frozenset(option.name for option in fields(Solver))


class _NotGiven:
    def __repr__(self) -> str:
        return "<not given>"


#: The default of an option that a cell may claim. Any value, even None, may be meant for the cell.
NOT_GIVEN: Any = _NotGiven()


def share_out(function: Callable[..., Any], **options: Any) -> tuple[dict[str, Any], dict[str, Any]]:
    """Of the options that were given, those that are ours, and those that ``function`` takes itself.

    ``fixed_point`` passes each keyword that it does not know on to the cell. So an option that is added to it
    comes through here, and a cell that was given a keyword of that name still gets it.
    """
    given = {name: value for name, value in options.items() if value is not NOT_GIVEN}
    claimed = {name: value for name, value in given.items() if _takes(function, name)}
    return {name: value for name, value in given.items() if name not in claimed}, claimed


def refuse_solver_options(function: Callable[..., Any], keywords: dict[str, Any]) -> None:
    """Keywords go to the cell, so a solver's option among them would fail deep inside it."""
    options = [name for name in keywords if name in _SOLVER_OPTIONS and _takes(function, name) is False]
    if options:
        written = ", ".join(f"{name}={keywords[name]!r}" for name in options)
        raise TypeError(
            f"Keywords go to the cell, which does not take {' or '.join(options)}. Give the solver its "
            f"options: solver=nemo.Anderson({written})"
        )


def _takes(function: Callable[..., Any], keyword: str) -> bool | None:
    """Whether it names the keyword or has ``**keywords``. None for a built-in function with no signature."""
    try:
        inspect.signature(_receiver(function)).bind_partial(**{keyword: None})
    except ValueError:
        return None
    except TypeError:
        return False
    return True


def _receiver(function: Callable[..., Any]) -> Callable[..., Any]:
    """What gets a call's keywords in the end. A module's call takes any, and so does a compiled module."""
    if isinstance(function, partial):
        return _receiver(function.func)
    if isinstance(function, nn.Module):
        return getattr(function, "_orig_mod", function).forward
    return function
