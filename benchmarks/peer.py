"""TorchDEQ at its best: a search over its solvers, their settings, damping and step counts."""

import itertools
import math
import time
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor
from torchdeq import get_deq
from torchdeq.solver import get_solver, register_solver

from benchmarks.cases import ACCURACY, Answer, Case
from benchmarks.contenders import Contender, fewest_steps
from benchmarks.meters import Job, medians, seconds

PLAIN = "fixed_point_iter"
#: A forward loop that checks nothing. TorchDEQ cannot run it backward.
UNCHECKED = "simple_fixed_point_iter"
_DAMPINGS = (1.0, 0.8, 0.5, 0.35, 0.25)

# Registering is the only way to give the backward Anderson solver other settings.
ANDERSONS = {f"anderson(m={m}, lam={lam:g})": {"m": m, "lam": lam} for m in (3, 6) for lam in (1e-4, 1e-10)}
for _name, _options in ANDERSONS.items():
    register_solver(_name, partial(get_solver("anderson"), **_options))


def _job(
    case: Case, damping: float, solvers: tuple[str, str], forward: int, backward: int
) -> Callable[[], Answer]:
    steps = {"f_max_iter": forward, "b_max_iter": backward, "f_tol": 0.0, "b_tol": 0.0}
    deq = get_deq(ift=True, f_solver=solvers[0], b_solver=solvers[1], **steps)

    def solve(A: Tensor, c: Tensor) -> Tensor:
        def cell(x: Tensor) -> Tensor:  # damping the cell damps the backward solve too
            new = case.affine(A, x, c).relu()
            return new if damping == 1 else torch.lerp(x, new, damping)

        if case.one_sample:  # TorchDEQ would accelerate and judge each node apart
            return deq(lambda x: cell(x[0])[None], torch.zeros_like(c)[None])[0][-1][0]
        return deq(cell, torch.zeros_like(c))[0][-1]

    return case.job(solve)


def _quick(job: Job) -> float:
    return min(seconds(job) for _ in range(4))


def torchdeq(case: Case) -> tuple[Contender, Contender]:
    """Its fastest accurate setting among the solvers that measure their residual, and among all."""
    if case.searched_steps:
        return _fastest_of_searched(case)
    found: dict[bool, list[Contender]] = {True: [], False: []}
    best = math.inf
    for damping in _DAMPINGS:
        steps = {}
        for name in (PLAIN, *ANDERSONS, "broyden"):
            if counts := fewest_steps(case, partial(_job, case, damping, (name, name)), 2.5 * best):
                steps[name] = counts
                best = min(best, _quick(_job(case, damping, (name, name), *counts)))
        if PLAIN in steps:
            steps[UNCHECKED] = steps[PLAIN]
        for pair in itertools.product(steps, steps.keys() - {UNCHECKED}):
            counts = steps[pair[0]][0], steps[pair[1]][1]
            job = _job(case, damping, (pair[0], pair[1]), *counts)
            if case.error(job()) <= ACCURACY and _quick(job) < 1.5 * best:
                settings = f"{pair[0]} × {counts[0]}, {pair[1]} × {counts[1]}, damping {damping:g}"
                found[pair[0] == UNCHECKED].append(Contender(settings, job))
    times = medians({contender: contender.job for contender in found[False] + found[True]}, 3.0)
    return min(found[False], key=times.__getitem__), min(times, key=times.__getitem__)


def search_steps(case: Case) -> dict[str, tuple[int, int]]:
    """The fewest accurate steps of its undamped solvers, for a case on which the whole search takes too long.

    It times nothing. A solver is dropped once it needs more steps than plain iteration, whose steps are the
    cheapest. Broyden's grow dearer as they go, so it gets about 60.
    """
    found: dict[str, tuple[int, int]] = {}
    for name in (PLAIN, "anderson(m=6, lam=1e-10)", "broyden"):
        most = 60 if name == "broyden" else max(found.get(PLAIN, (2000,))) * 2 // 3
        if counts := fewest_steps(case, partial(_job, case, 1.0, (name, name)), most=most):
            found[name] = counts
    return found


def _fastest_of_searched(case: Case) -> tuple[Contender, Contender]:
    steps = case.searched_steps
    assert steps and case.exact  # which is worked out before the clock starts
    forward = {name: counts[0] for name, counts in steps.items()} | {UNCHECKED: steps[PLAIN][0]}
    times = {}
    for first, second in itertools.product(forward, steps):
        job = _job(case, 1.0, (first, second), forward[first], steps[second][1])
        start = time.perf_counter()
        if case.error(job()) <= ACCURACY:
            settings = f"{first} × {forward[first]}, {second} × {steps[second][1]}"
            times[Contender(settings, job)] = time.perf_counter() - start
    checked = [contender for contender in times if not contender.settings.startswith(UNCHECKED)]
    return min(checked, key=times.__getitem__), min(times, key=times.__getitem__)
