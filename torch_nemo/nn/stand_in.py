"""Replace a module's ``forward`` for one thread, while other threads go on calling the module."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from torch import nn

_LOCK = threading.Lock()


class StandIn:
    """The module's ``forward`` for as long as any thread has a replacement."""

    def __init__(self, forward: Callable[..., Any]) -> None:
        self.original = forward
        self.by_thread: dict[int, Callable[..., Any]] = {}

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return self.by_thread.get(threading.get_ident(), self.original)(*args, **kwargs)


def can_replace_forward(module: nn.Module) -> bool:
    """False if the user has replaced it, or this thread has."""
    own = vars(module).get("forward")
    return own is None or (isinstance(own, StandIn) and threading.get_ident() not in own.by_thread)


@contextmanager
def forward_replaced(module: nn.Module, forward: Callable[..., Any]) -> Iterator[None]:
    with _LOCK:
        stand_in = vars(module).setdefault("forward", StandIn(module.forward))
        stand_in.by_thread[threading.get_ident()] = forward
    try:
        yield
    finally:
        with _LOCK:
            del stand_in.by_thread[threading.get_ident()]
            if not stand_in.by_thread:
                del vars(module)["forward"]
