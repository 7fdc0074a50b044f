"""A cache that cannot go stale, because it compares values and not identities or version counters."""

from collections.abc import Callable

import torch
from torch import Tensor


class Memo:
    """Remembers one result, with copies of the arguments that gave it. Copies and pickles start empty."""

    def __init__(self) -> None:
        self._entry: tuple[list[object], Tensor] | None = None

    def get(self, compute: Callable[[], Tensor], *key: object) -> Tensor:
        """The result of ``compute``, which must depend on ``key`` alone."""
        entry = self._entry
        if entry is None or not all(map(_same, entry[0], key)):
            copies = [part.clone() if isinstance(part, Tensor) else part for part in key]
            entry = self._entry = copies, compute()
        return entry[1]

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Memo, ()


def _same(a: object, b: object) -> bool:
    if isinstance(a, Tensor) and isinstance(b, Tensor):
        return a.dtype == b.dtype and a.device == b.device and torch.equal(a, b)
    return type(a) is type(b) and a == b
