"""A cache that cannot go stale, because it compares values and not identities or version counters."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

Equal = Callable[[Tensor, Tensor], bool]


def same_values(copy: Tensor, current: Tensor) -> bool:
    """Whether two tensors have the same dtype, device, shape and values."""
    return copy.dtype == current.dtype and copy.device == current.device and torch.equal(copy, current)


class _Entry(NamedTuple):
    key: list[object]
    result: Tensor
    notes: dict[str, Any]


class Memo:
    """Remembers one result of each name, with copies of its arguments. Copies and pickles start empty."""

    def __init__(self) -> None:
        self._entries: dict[str, _Entry] = {}

    def get(
        self, name: str, compute: Callable[[], Tensor], *key: object, equal: Equal = same_values
    ) -> Tensor:
        """The result of ``compute``, which must depend on ``key`` alone."""
        entry = self._entries.get(name)
        if entry is None or not _same(entry.key, key, equal):
            copies = [part.clone() if isinstance(part, Tensor) else part for part in key]
            entry = self._entries[name] = _Entry(copies, compute(), {})
        return entry.result

    def notes_on(self, name: str, result: Tensor) -> dict[str, Any]:
        """A place for what is worked out from ``result``, which lasts for as long as that is remembered."""
        entry = self._entries.get(name)
        return entry.notes if entry is not None and entry.result is result else {}

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Memo, ()


def _same(old_key: Sequence[object], new_key: Sequence[object], equal: Equal) -> bool:
    for old, new in zip(old_key, new_key, strict=True):
        if old is new:  # The key holds copies of tensors, so this is a setting.
            continue
        if isinstance(old, Tensor) and isinstance(new, Tensor):
            if not equal(old, new):
                return False
        elif type(old) is not type(new) or old != new:
            return False
    return True
