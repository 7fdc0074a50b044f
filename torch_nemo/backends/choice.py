"""The user's choice of back end."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Literal

import torch

from torch_nemo.errors import check_choice

_CHOSEN: ContextVar[str] = ContextVar("torch_nemo_backend", default="auto")


@contextmanager
def backend(name: Literal["auto", "native", "torch"]) -> Iterator[None]:
    """Choose what runs the solves that start inside this block, in this thread, and their backward passes.

    Args:
        name: ``"auto"``, the default, takes the native CPU kernel wherever it applies and pays. ``"torch"``
            takes the PyTorch loop. ``"native"`` takes the kernel, or raises an error that says why it cannot.

    >>> import torch_nemo as nemo
    >>> with backend("torch"):
    ...     nemo.Equilibrium(3, 4).solve(torch.ones(3)).backend
    'torch'
    """
    check_choice("backend", name, ("auto", "native", "torch"))
    token = _CHOSEN.set(name)
    try:
        yield
    finally:
        _CHOSEN.reset(token)


def chosen() -> str | None:
    """The name in force; None while a graph is traced, since a graph takes the choice when it runs."""
    return None if torch.compiler.is_compiling() else _CHOSEN.get()


def refusal(obstacle: str) -> RuntimeError:
    return RuntimeError(f"The native back end cannot run this solve: {obstacle}. Use nemo.backend('auto').")
