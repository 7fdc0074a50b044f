"""Our solve and a hand-written one, each at the cheapest settings that are accurate enough."""

import math
import time
from collections.abc import Callable
from functools import partial
from typing import Literal, NamedTuple, Protocol

import torch

import torch_nemo as nemo
from benchmarks.cases import ACCURACY, Answer, Case, ConvCase
from benchmarks.meters import solver_steps

TOLERANCES = (1e-4, 3e-5, 1e-5, 3e-6, 1e-6, 3e-7, 1e-7)
_MOST_STEPS = 2048
#: The paper's three methods.
METHODS = {
    "forward step": nemo.ForwardStep,
    "forward-backward": nemo.ForwardBackward,
    "Peaceman-Rachford": nemo.PeacemanRachford,
}


class Contender(NamedTuple):
    settings: str
    job: Callable[[], Answer]


class Judged(Protocol):
    def error(self, answer: Answer) -> float: ...


def ours(case: Case, backend: Literal["auto", "torch"] = "auto", kind: type = nemo.Auto) -> Contender:
    """A ``kind`` of solver at the loosest tolerances that reach the accuracy."""

    def build(forward: float, backward: float) -> Callable[[], Answer]:
        solve = partial(case.solve, solver=kind(tol=forward), backward_solver=kind(tol=backward))
        return nemo.backend(backend)(case.job(solve))

    for forward in TOLERANCES:
        if case.error(build(forward, TOLERANCES[-1])()) > ACCURACY:
            continue
        for backward in TOLERANCES:
            if case.error((job := build(forward, backward))()) <= ACCURACY:
                steps = " + ".join(map(str, solver_steps(job)))
                return Contender(f"tol {forward:g} and {backward:g}, {steps} steps", job)
    raise RuntimeError(f"no tolerance reaches the accuracy on {case.name}")


def methods(case: Case) -> dict[str, Contender | None]:
    """Each of the paper's methods, where the kernel runs it."""
    count = {Case: 3, ConvCase: 2}.get(type(case), 0)
    return {
        name: ours(case, kind=kind) if k < count else None for k, (name, kind) in enumerate(METHODS.items())
    }


def bare(case: Case) -> Contender | None:
    """Per-unit forward-backward on a matrix with no check of any kind, told how many steps to take."""
    if type(case) is not Case:
        return None
    A, c, g = (tensor.detach() for tensor in case.data)

    def job(forward: int, backward: int) -> Answer:
        alpha, off = 1 / (1 - A.diagonal()), A.clone().fill_diagonal_(0)
        M, push = off.T * alpha, alpha * c
        x = push.relu()
        for _ in range(forward - 1):
            x = torch.addmm(push, x, M).relu_()
        scale = x.sign() * alpha
        w = g * scale
        for _ in range(backward - 1):
            w = torch.addmm(g, w, off).mul_(scale)
        return x, w.T @ x, w

    steps = fewest_steps(case, lambda *steps: partial(job, *steps))
    return steps and Contender(f"{steps[0]} and {steps[1]} steps", partial(job, *steps))


def fewest_steps(
    case: Judged,
    build: Callable[[int, int], Callable[[], Answer]],
    patience: float = math.inf,
    most: int = _MOST_STEPS,
) -> tuple[int, int] | None:
    """The fewest forward and backward steps that are accurate enough, to within 5%.

    None if there are none up to about ``most``, or if an inaccurate run takes over ``patience`` seconds.
    """

    def accurate(forward: int, backward: int) -> bool:
        try:
            return case.error(build(forward, backward)()) <= ACCURACY
        except RuntimeError:  # a singular history, or a memory layout that the solver cannot take
            return False

    def least(enough: int, test: Callable[[int], bool]) -> int:
        short = 0
        while enough - short > max(1, enough // 20):
            middle = (short + enough) // 2
            short, enough = (short, middle) if test(middle) else (middle, enough)
        return enough

    both = 4
    while True:
        start = time.perf_counter()
        if accurate(both, both):
            break
        if both > most or time.perf_counter() - start > patience:
            return None
        both += both // 2
    forward = least(both, lambda steps: accurate(steps, both))
    return forward, least(both, lambda steps: accurate(forward, steps))
