"""Time, matrix products and peak memory of a job."""

import statistics
import time
import weakref
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import torch
from torch.utils._python_dispatch import TorchDispatchMode

Job = Callable[[], object]
Key = TypeVar("Key")

aten = torch.ops.aten
_OTHER_PRODUCTS = aten.convolution, aten.convolution_backward, aten._embedding_bag_forward_only


def seconds(job: Job) -> float:
    start = time.perf_counter()
    job()
    return time.perf_counter() - start


def medians(jobs: Mapping[Key, Job], budget: float, least: int = 5) -> dict[Key, float]:
    """Each job's median seconds, over interleaved rounds that take about ``budget`` seconds in all.

    A quick job runs several times in its turn, so that none is judged on caches that another has emptied.
    """
    repeats = {
        name: max(1, min(20, int(0.02 / min(seconds(job), seconds(job))))) for name, job in jobs.items()
    }
    times: dict[Key, list[float]] = {name: [] for name in jobs}
    rounds, end = 0, time.perf_counter() + budget
    while rounds < least or time.perf_counter() < end:
        for name, job in jobs.items():
            times[name] += [seconds(job) for _ in range(repeats[name])]
        rounds += 1
    return {name: statistics.median(found) for name, found in times.items()}


class _Watch(TorchDispatchMode):
    def __init__(self, see: Callable[[Any, tuple, Any], None]) -> None:
        super().__init__()
        self.see = see

    def __torch_dispatch__(self, func: Any, types: Any, args: tuple = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        self.see(func, args, result)
        return result


def products(job: Job) -> Job:
    """A job that redoes only the matrix products and convolutions of ``job``."""
    calls = []

    def see(func: Any, args: tuple, result: Any) -> None:
        plain = [arg.detach() if isinstance(arg, torch.Tensor) else arg for arg in args]
        if func.overloadpacket in (aten.mm, aten.addmm):
            calls.append((torch.mm, plain[-2:]))
        elif func.overloadpacket in _OTHER_PRODUCTS:
            calls.append((func, plain))

    def replay() -> None:
        for func, args in calls:
            func(*args)

    with _Watch(see):
        job()
    return replay


def peak_bytes(job: Job) -> int:
    """The most bytes that the tensors made by ``job`` hold at one time."""
    live: dict[int, int] = {}
    peak = 0

    def see(func: Any, args: tuple, result: Any) -> None:
        nonlocal peak
        given = {arg.untyped_storage().data_ptr() for arg in args if isinstance(arg, torch.Tensor)}
        for tensor in result if isinstance(result, tuple | list) else [result]:
            if isinstance(tensor, torch.Tensor):
                storage = tensor.untyped_storage()
                if (key := storage.data_ptr()) not in live and key not in given:
                    live[key] = storage.nbytes()
                    weakref.finalize(storage, live.pop, key)
        peak = max(peak, sum(live.values()))

    with _Watch(see):
        job()
    return peak
