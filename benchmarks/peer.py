"""TorchDEQ at its best: a search over its solvers, their settings, damping and step counts."""

import itertools
import math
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

        return deq(cell, torch.zeros_like(c))[0][-1]

    return case.job(solve)


def _quick(job: Job) -> float:
    first = seconds(job)
    return first if first > 0.3 else min(seconds(job) for _ in range(3))


def torchdeq(case: Case) -> tuple[Contender, Contender]:
    """Its fastest accurate setting among the solvers that measure their residual, and among all."""
    found: dict[bool, list[Contender]] = {True: [], False: []}
    best = math.inf
    for damping in _DAMPINGS[:1] if case.quick_search else _DAMPINGS:
        steps = {}
        andersons = [name for name in ANDERSONS if not case.quick_search or ANDERSONS[name]["lam"] < 1e-4]
        for name in (*andersons, PLAIN, "broyden"):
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
    times = medians({contender: contender.job for contender in found[False] + found[True]}, 3.0, least=2)
    return min(found[False], key=times.__getitem__), min(times, key=times.__getitem__)
