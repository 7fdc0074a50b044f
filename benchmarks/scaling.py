"""The cost of a training step, memory against iterations, and growth with the batch and the width."""

import itertools
from functools import partial

import torch
from torch import Tensor, nn

import torch_nemo as nemo
from benchmarks import device
from benchmarks.cases import Case
from benchmarks.contenders import METHODS
from benchmarks.meters import Job, medians, peak_bytes

#: What the tables and the plots call our two back ends.
WITH_KERNEL, WITHOUT_KERNEL = "torch-nemo", "torch-nemo, no kernel"


def training_step(batches: list[tuple[Tensor, Tensor]], n: int, budget: float) -> dict[str, float]:
    """Seconds for an AdamW step of each model, all along a real training run on flat images."""

    def trainer(*body: nn.Module) -> Job:
        model = device.place(nn.Sequential(*body, nn.Linear(n, 10)))
        stream = itertools.cycle(batches)
        optimizer = torch.optim.AdamW(model.parameters())

        def step() -> None:
            images, labels = next(stream)
            optimizer.zero_grad()
            nn.functional.cross_entropy(model(images), labels).backward()
            optimizer.step()

        return step

    torch.manual_seed(0)
    jobs = {
        "Linear + ReLU": trainer(nn.Linear(784, n), nn.ReLU()),
        "Equilibrium": trainer(nemo.Equilibrium(784, n)),
        "Equilibrium, no kernel": nemo.backend("torch")(trainer(nemo.Equilibrium(784, n))),
    }
    jobs |= {name: trainer(nemo.Equilibrium(784, n, solver=kind())) for name, kind in METHODS.items()}
    return medians(jobs, budget)


def inference(image: Tensor, n: int, budget: float) -> dict[str, float]:
    """Seconds for each layer to run on one flat image, with no gradient."""
    torch.manual_seed(0)
    layers = {
        "Linear + ReLU": nn.Sequential(nn.Linear(784, n), nn.ReLU()),
        "Equilibrium": nemo.Equilibrium(784, n),
    }
    jobs = {name: partial(device.place(layer), image[None]) for name, layer in layers.items()}
    with torch.no_grad():
        return medians(jobs, budget)


def memory(case: Case, counts: tuple[int, ...]) -> dict[str, list[int]]:
    """Peak bytes of the forward and backward pass, for each number of iterations."""

    def implicit(steps: int, A: Tensor, c: Tensor) -> Tensor:
        solver = nemo.Auto(tol=0, max_iter=steps, on_failure="ignore")
        return case.solve(A, c, solver, solver)

    def unrolled(steps: int, A: Tensor, c: Tensor) -> Tensor:
        x = torch.zeros_like(c)
        for _ in range(steps):
            x = case.affine(A, x, c).relu()
        return x

    methods = {
        WITH_KERNEL: implicit,
        WITHOUT_KERNEL: nemo.backend("torch")(implicit),
        "unrolled autograd": unrolled,
    }
    return {name: [peak_bytes(case.job(partial(f, k))) for k in counts] for name, f in methods.items()}


def growth(n: int, batch: int, budget: float) -> dict[str, tuple[float, int]]:
    """The seconds and the peak bytes of a default solve, on each back end."""
    case = Case("growth", n, batch, n**-0.5, 0.95)
    job = case.job(partial(case.solve, solver=nemo.Auto(), backward_solver=nemo.Auto()))
    jobs: dict[str, Job] = {WITH_KERNEL: job, WITHOUT_KERNEL: nemo.backend("torch")(job)}
    return {name: (time, peak_bytes(jobs[name])) for name, time in medians(jobs, budget, least=3).items()}
