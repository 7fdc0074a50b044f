"""The device that the benchmark runs on: putting things there, waiting for it, and reading its memory."""

from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

Movable = TypeVar("Movable", bound=Tensor | nn.Module)

_chosen = torch.device("cpu")


def choose(name: str) -> None:
    """Make it the device of every problem that is built from now on."""
    global _chosen
    try:
        _chosen = torch.empty(1, device=name).device
    except (AssertionError, ImportError, RuntimeError) as error:
        reason = str(error).splitlines()[0][:160]
        raise ValueError(f"torch {torch.__version__} finds no device {name!r} here ({reason})") from error
    if _chosen.type == "cuda":
        torch.cuda.set_device(_chosen)  # The calls below speak of the current device.


def is_cpu() -> bool:
    return _chosen.type == "cpu"


def name() -> str:
    return torch.cuda.get_device_name() if _chosen.type == "cuda" else str(_chosen)


def place(thing: Movable) -> Movable:
    moved: Any = thing.to(_chosen)
    return moved


def synchronise() -> None:
    """Wait until the device has done all that it was asked to."""
    if not is_cpu():
        _runtime().synchronize()


def keeps_peak() -> bool:
    """Whether the device's allocator records its peak. CUDA's does, and MPS's does not."""
    return hasattr(_runtime(), "max_memory_allocated")


def allocated_peak(job: Callable[[], object]) -> int:
    """The most bytes that ``job`` adds to what the allocator has handed out."""
    synchronise()
    _runtime().reset_peak_memory_stats()
    before = _runtime().memory_allocated()
    job()
    synchronise()
    return _runtime().max_memory_allocated() - before


def _runtime() -> Any:
    """``torch.cuda``, or its counterpart for the device."""
    return getattr(torch, _chosen.type)
