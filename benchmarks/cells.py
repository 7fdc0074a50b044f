"""The cells of two examples, solved by this package and by TorchDEQ to the same error."""

import copy
import itertools
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor, nn
from torchdeq import get_deq

import torch_nemo as nemo
from benchmarks import device
from benchmarks.cases import ACCURACY, Answer, relative_errors
from benchmarks.contenders import TOLERANCES, Contender, fewest_steps
from benchmarks.meters import medians
from benchmarks.peer import ANDERSONS, PLAIN, UNCHECKED
from examples import multiscale_mnist, transformer_cell

State = tuple[Tensor, ...]
#: From a closure and a start to the equilibrium.
Solve = Callable[[Callable[[State], State], State], State]
#: Makes a solver from the options that all solvers have.
Kind = Callable[..., nemo.Solver]

_TOLERANCES = (5e-3, 3e-3, 2e-3, 1e-3, 5e-4, 3e-4, 2e-4, *TOLERANCES)
_KINDS: dict[str, Kind] = {
    "ForwardStep(1.0)": partial(nemo.ForwardStep, 1.0),
    **{
        f"Anderson(ForwardStep(1.0), {m})": partial(nemo.Anderson, nemo.ForwardStep(1.0), m)
        for m in (2, 3, 5)
    },
}


@dataclass(eq=False)
class CellCase:
    """``call(cell, z, u)`` is one evaluation.

    The answer is the state, and the gradients in ``u`` and the weights.
    """

    name: str
    cell: nn.Module
    call: Callable[[nn.Module, State, Tensor], State]
    u: Tensor
    z0: State

    def closure(self, z: State) -> State:
        return self.call(self.cell, z, self.u)

    def job(self, solve: Solve, watch: Callable[[State], State] = tuple) -> Callable[[], Answer]:
        def run() -> Answer:
            z = torch.cat([part.flatten() for part in solve(lambda z: watch(self.closure(z)), self.z0)])
            in_u, *in_weights = torch.autograd.grad(
                z, [self.u, *self.cell.parameters()], self._incoming.to(z)
            )
            return z.detach(), in_u, torch.cat([gradient.flatten() for gradient in in_weights])

        return run

    @cached_property
    def _incoming(self) -> Tensor:
        size = sum(part.numel() for part in self.z0)
        return torch.randn(size, generator=torch.Generator().manual_seed(0)).to(self.u.device)

    @cached_property
    def exact(self) -> Answer:
        u = self.u.detach().cpu().double().requires_grad_()
        z0 = tuple(part.cpu().double() for part in self.z0)
        wide = CellCase(self.name, copy.deepcopy(self.cell).cpu().double(), self.call, u, z0)
        solver = nemo.Anderson(tol=1e-8, on_failure="raise")
        return wide.job(partial(_ours, solver, solver))()

    def error(self, answer: Answer) -> float:
        return torch.stack(relative_errors(answer, self.exact)).nan_to_num(math.inf).max().item()

    def evaluations(self, solve: Solve) -> tuple[int, int]:
        """How often the cell runs forward, and how often a gradient goes back through it."""
        forward, backward = [], []

        def count_forward(z: State) -> State:
            forward.append(1)
            return z

        def count_backward(z: State) -> State:
            if z[-1].requires_grad:
                z[-1].register_hook(lambda g: None if g is None else backward.append(1))
            return z

        # They are counted apart, since a hook in the cell costs us an evaluation.
        for watch in (count_forward, count_backward):
            self.job(solve, watch)()
        return len(forward), len(backward)


def cell_cases() -> list[CellCase]:
    """With the weights that they start with.

    The transformer has no dropout here, which TorchDEQ cannot take.
    """
    torch.manual_seed(0)
    model = device.place(multiscale_mnist.Model())
    u = device.place(torch.randn(64, multiscale_mnist.FINE, 14, 14)).requires_grad_()
    tokens = device.place(torch.randn(128, transformer_cell.LENGTH, transformer_cell.WIDTH)).requires_grad_()
    mask = torch.ones(transformer_cell.LENGTH, transformer_cell.LENGTH).triu(1).bool()
    masks = {each.device: each for each in (mask, device.place(mask))}  # The exact answer takes the CPU's.
    block = device.place(transformer_cell.TransformerCell(dropout=0.0))
    return [
        CellCase("multi-scale", model.cell, lambda cell, z, u: cell(z, u), u, model.start(u)),
        CellCase(
            "transformer",
            block,
            lambda cell, z, u: (cell(z[0], u, masks[u.device]),),
            tokens,
            (torch.zeros_like(tokens),),
        ),
    ]


def _ours(solver: nemo.Solver, backward_solver: nemo.Solver, f: Callable[[State], State], z0: State) -> State:
    return nemo.fixed_point(f, z0, solver, backward_solver=backward_solver).x


def _theirs(solvers: tuple[str, str], hook: bool, forward: int, backward: int) -> Solve:
    options: dict[str, Any] = {"f_max_iter": forward, "b_max_iter": backward, "f_tol": 0.0, "b_tol": 0.0}
    deq = get_deq(
        f_solver=solvers[0], b_solver=solvers[1], **options, **{"hook_ift" if hook else "ift": True}
    )

    def solve(f: Callable[[State], State], z0: State) -> State:
        if len(z0) == 1:
            return (deq(lambda z: f((z,))[0], z0[0])[0][-1],)
        deq.no_stat = False  # or it does not pack the tuple into one tensor, which its gradient needs
        return deq(lambda *z: f(z), z0)[0][-1]

    return solve


def _fastest(case: CellCase, solves: Mapping[str, Solve]) -> tuple[Contender, Solve]:
    times = medians({settings: case.job(solve) for settings, solve in solves.items()}, 2.0, least=2)
    settings = min(times, key=times.__getitem__)
    return Contender(settings, case.job(solves[settings])), solves[settings]


def _cheapest(kind: Kind, accurate: Callable[[nemo.Solver], bool], fixed: bool) -> dict[str, nemo.Solver]:
    """A ``kind`` of solver at its loosest accurate tolerance, and if ``fixed``, with its fewest steps too."""
    families = [{f"tol {tol:g}": kind(tol=tol) for tol in _TOLERANCES}]
    if fixed:
        families.append({f"{k} steps": kind(tol=0, max_iter=k, on_failure="ignore") for k in range(4, 17)})
    found = (next((pair for pair in family.items() if accurate(pair[1])), None) for family in families)
    return dict(pair for pair in found if pair is not None)


def ours(case: CellCase, tuned: bool) -> tuple[Contender, Solve]:
    """The default solver at the loosest tolerance that reaches the accuracy, or the fastest pair of solvers.

    As for TorchDEQ, the forward solver is tuned first, and then the backward one.
    """

    def accurate(forward: nemo.Solver, backward: nemo.Solver) -> bool:
        return case.error(case.job(partial(_ours, forward, backward))()) <= ACCURACY

    if not tuned:
        found = _cheapest(nemo.Anderson, lambda solver: accurate(solver, solver), fixed=False)
        return _fastest(case, {f"Anderson, {how}": partial(_ours, each, each) for how, each in found.items()})

    def candidates(test: Callable[[nemo.Solver], bool]) -> dict[str, nemo.Solver]:
        return {
            f"{name}, {how}": solver
            for name, kind in _KINDS.items()
            for how, solver in _cheapest(kind, test, fixed=True).items()
        }

    tight = _KINDS["Anderson(ForwardStep(1.0), 5)"](tol=1e-5)
    forwards = candidates(lambda solver: accurate(solver, tight))
    jobs = {name: partial(_ours, each, each, case.closure, case.z0) for name, each in forwards.items()}
    times = medians(jobs, 2.0, least=2)
    first = min(times, key=times.__getitem__)
    backwards = candidates(partial(accurate, forwards[first]))
    solves = {f"{first}; {name}": partial(_ours, forwards[first], each) for name, each in backwards.items()}
    return _fastest(case, solves)


def torchdeq(case: CellCase) -> tuple[Contender, Solve]:
    """The fastest pair of its solvers, told the fewest steps that are enough."""
    steps = {}
    for name in (PLAIN, *(name for name, options in ANDERSONS.items() if options["lam"] < 1e-4), "broyden"):
        build = partial(_theirs, (name, name), False)
        if counts := fewest_steps(case, lambda *counts, build=build: case.job(build(*counts)), patience=2.0):
            steps[name] = counts
    pairs = itertools.product([*steps, UNCHECKED] if PLAIN in steps else steps, steps)
    solves = {}
    for (first, second), hook in itertools.product(pairs, (False, True)):
        counts = steps.get(first, steps.get(PLAIN, (0, 0)))[0], steps[second][1]
        solve = _theirs((first, second), hook, *counts)
        if case.error(case.job(solve)()) <= ACCURACY:
            solves[f"{first} × {counts[0]}, {second} × {counts[1]}{', hook_ift' * hook}"] = solve
    return _fastest(case, solves)
