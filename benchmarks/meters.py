"""Time, solver steps and peak memory of a job."""

import statistics
import time
import weakref
from collections.abc import Callable, Mapping
from contextlib import nullcontext
from typing import Any, TypeVar
from unittest import mock

import torch
from torch.utils._python_dispatch import TorchDispatchMode

from benchmarks import device
from torch_nemo.backends.native import library
from torch_nemo.solution import Record

Job = Callable[[], object]
Key = TypeVar("Key")


def seconds(job: Job) -> float:
    device.synchronise()
    start = time.perf_counter()
    job()
    device.synchronise()
    return time.perf_counter() - start


def medians(jobs: Mapping[Key, Job], budget: float, least: int = 5, rest: float = 0) -> dict[Key, float]:
    """Each job's median seconds, over interleaved rounds that take about ``budget`` seconds in all.

    A quick job runs several times in its turn, so that none is judged on caches that another has emptied.
    Each turn starts with a ``rest``, in which the threads of another library can stop spinning.
    """
    repeats = {
        name: max(1, min(20, int(0.02 / min(seconds(job), seconds(job))))) for name, job in jobs.items()
    }
    times: dict[Key, list[float]] = {name: [] for name in jobs}
    rounds, end = 0, time.perf_counter() + budget
    while rounds < least or time.perf_counter() < end:
        for name, job in jobs.items():
            time.sleep(rest)
            times[name] += [seconds(job) for _ in range(repeats[name])]
        rounds += 1
    return {name: statistics.median(found) for name, found in times.items()}


def solver_steps(job: Job) -> list[int]:
    """The steps of each solve in ``job``."""
    with mock.patch.object(Record, "keep", autospec=True, side_effect=Record.keep) as keep:
        job()
    return [call.args[1].report.iterations for call in keep.call_args_list]


class Watch(TorchDispatchMode):
    """Calls ``see`` with each operator that runs, its arguments and its result."""

    def __init__(self, see: Callable[[Any, tuple, Any], None]) -> None:
        super().__init__()
        self.see = see

    def __torch_dispatch__(self, func: Any, types: Any, args: tuple = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        self.see(func, args, result)
        return result


def peak_bytes(job: Job) -> int:
    """The most bytes that the tensors made by ``job``, and the kernel's working memory, hold at one time.

    A device's allocator is asked if it keeps a peak, since that includes the workspaces of its libraries.
    """
    if device.keeps_peak():
        return device.allocated_peak(job)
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

    def solve(*args: Any, **kwargs: Any) -> Any:
        nonlocal peak
        result = kernel_solve(*args, **kwargs)
        peak = max(peak, sum(live.values()) + result[-1])
        return result

    kernel_solve: Any = getattr(library.kernel, "solve", None)
    with Watch(see), mock.patch.object(library.kernel, "solve", solve) if kernel_solve else nullcontext():
        job()
    return peak
