"""The cells of two examples, solved by this package and by TorchDEQ to the same error."""

import copy
import itertools
import math
from collections.abc import Callable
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

    def job(self, solve: Solve, watch: Callable[[State], State] = tuple) -> Callable[[], Answer]:
        def run() -> Answer:
            z = torch.cat(
                [part.flatten() for part in solve(lambda z: watch(self.call(self.cell, z, self.u)), self.z0)]
            )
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

        def watch(z: State) -> State:
            forward.append(1)
            if z[-1].requires_grad:
                z[-1].register_hook(lambda g: None if g is None else backward.append(1))
            return z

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


def _fastest(case: CellCase, solves: dict[str, Solve]) -> tuple[Contender, Solve]:
    times = medians({settings: case.job(solve) for settings, solve in solves.items()}, 2.0, least=2)
    settings = min(times, key=times.__getitem__)
    return Contender(settings, case.job(solves[settings])), solves[settings]


def ours(case: CellCase, tuned: bool) -> tuple[Contender, Solve]:
    """The default solver, or the fastest of four; each at the loosest tolerance that reaches the accuracy."""
    kinds: dict[str, Callable[..., nemo.Solver]] = {"Anderson": nemo.Anderson}
    if tuned:
        plain = nemo.ForwardStep(step=1.0)
        kinds = {"ForwardStep(1.0)": partial(nemo.ForwardStep, 1.0), "Broyden(5)": partial(nemo.Broyden, 5)}
        kinds |= {f"Anderson(ForwardStep(1.0), {m})": partial(nemo.Anderson, plain, m) for m in (2, 5)}
    solves: dict[str, Solve] = {}
    for name, kind in kinds.items():
        for tol in (1e-3, 5e-4, 3e-4, 2e-4, *TOLERANCES):
            solve = partial(_ours, kind(tol=tol), kind(tol=tol))
            if case.error(case.job(solve)()) <= ACCURACY:
                solves[f"{name}, tol {tol:g}"] = solve
                break
    return _fastest(case, solves)


def torchdeq(case: CellCase) -> tuple[Contender, Solve]:
    """The fastest pair of its solvers, told the fewest steps that are enough."""
    steps = {}
    for name in (PLAIN, *(name for name, options in ANDERSONS.items() if options["lam"] < 1e-4), "broyden"):
        build = partial(_theirs, (name, name), False)
        if counts := fewest_steps(case, lambda *counts, build=build: case.job(build(*counts)), patience=2.0):
            steps[name] = counts
    pairs = [(name, name) for name in steps] + [(UNCHECKED, name) for name in steps if PLAIN in steps]
    solves = {}
    for (first, second), hook in itertools.product(pairs, (False, True)):
        counts = steps.get(first, steps.get(PLAIN, (0, 0)))[0], steps[second][1]
        solve = _theirs((first, second), hook, *counts)
        if case.error(case.job(solve)()) <= ACCURACY:
            solves[f"{first} × {counts[0]}, {second} × {counts[1]}{', hook_ift' * hook}"] = solve
    return _fastest(case, solves)
