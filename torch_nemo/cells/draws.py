"""Give each evaluation of a cell the same random numbers, by rewinding the generators that it draws from.

The global generators belong to the whole process. Rewinding one makes other threads repeat their numbers, so
a generator is rewound only if the cell itself draws from it.
"""

import random
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import FrameType
from typing import Any

import torch
from torch.utils._python_dispatch import TorchDispatchMode

from torch_nemo.modes import host_bytes, outside_transforms

#: Python's global generator, or that of a torch device.
Generator = random.Random | torch.device
States = dict[Generator, Any]

_PYTHON: random.Random = random.random.__self__  # type: ignore[attr-defined]
_CPU = torch.device("cpu")


class Draws:
    """The random numbers of one call. Make it before the first evaluation, and :meth:`learn` after that."""

    def __init__(self, device: torch.device) -> None:
        generators: set[Generator] = {_PYTHON, _CPU, device}
        self._start = {generator: _state(generator) for generator in generators}
        #: The generators that the cell draws from, as one evaluation leaves them.
        self._end: States = {}

    @property
    def any(self) -> bool:
        """Whether the cell draws at all."""
        return bool(self._end)

    def learn(self, evaluate: Callable[[], object]) -> None:
        """Note which generators have moved. If another thread may have moved them, ``evaluate`` again."""
        now = {generator: _state(generator) for generator in self._start}
        moved = {key: state for key, state in now.items() if not _same(state, self._start[key])}
        if moved and threading.active_count() > 1:
            with _TorchDraws() as torch_draws, _PythonDraws() as python_draws:
                evaluate()
            drew = {key: (python_draws if key is _PYTHON else torch_draws).seen for key in moved}
            moved = {key: state for key, state in moved.items() if drew[key]}
        self._end = moved

    def rewind(self) -> None:
        for generator in self._end:
            _restore(generator, self._start[generator])

    def finish(self) -> None:
        """Leave the generators as one evaluation would."""
        for generator, state in self._end.items():
            _restore(generator, state)

    @contextmanager
    def undone(self) -> Iterator[None]:
        """The cell's draws inside this block leave no trace."""
        before = {generator: _state(generator) for generator in self._end}
        try:
            yield
        finally:
            for generator, state in before.items():
                _restore(generator, state)


def _state(generator: Generator) -> Any:
    if isinstance(generator, random.Random):
        return generator.getstate()
    with outside_transforms():
        if generator == _CPU:
            return torch.get_rng_state()
        return torch.get_device_module(generator).get_rng_state(generator)


def _restore(generator: Generator, state: Any) -> None:
    with outside_transforms():
        if isinstance(generator, random.Random):
            generator.setstate(state)
        elif generator == _CPU:
            torch.set_rng_state(state)
        else:
            torch.get_device_module(generator).set_rng_state(state, generator)


def _same(first: Any, second: Any) -> bool:
    """A device's generator, too, gives its state on the host."""
    return host_bytes(first) == host_bytes(second) if isinstance(first, torch.Tensor) else first == second


class _TorchDraws(TorchDispatchMode):
    """Sees whether this thread draws from one of torch's global generators."""

    supports_higher_order_operators = True
    seen = False

    @classmethod
    def ignore_compile_internals(cls) -> bool:
        """A compiled cell stays compiled. It still gets its seeds from an operator."""
        return True

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if torch.Tag.nondeterministic_seeded in getattr(func, "tags", ()) and _draws(func, args, kwargs):
            self.seen = True
        return func(*args, **kwargs)


def _draws(operator: Any, args: Any, kwargs: dict[str, Any]) -> bool:
    """Whether a seeded operator's call uses a global generator. Attention is seeded even with no dropout."""
    names = [argument.name for argument in operator._schema.arguments]
    given = {**dict(zip(names, args, strict=False)), **kwargs}
    if given.get("generator") is not None or False in (given.get("train"), given.get("training")):
        return False
    return all(given.get(name, 0) > 0 for name in ("dropout_p", "dropout") if name in names)


class _PythonDraws:
    """Sees whether this thread draws from Python's generator. Under a profiler, it has to assume so."""

    def __enter__(self) -> "_PythonDraws":
        self._watching = sys.getprofile() is None
        self.seen = not self._watching
        if self._watching:
            sys.setprofile(self._note)
        return self

    def __exit__(self, *unused: object) -> None:
        if self._watching:
            sys.setprofile(None)

    def _note(self, frame: FrameType, event: str, function: Any) -> None:
        if event == "c_call" and getattr(function, "__self__", None) is _PYTHON:
            self.seen = True
