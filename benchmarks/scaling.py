"""The cost of a training step, memory against iterations, and growth with the batch and the width."""

import itertools
from functools import partial

import torch
from torch import Tensor, nn

import torch_nemo as nemo
from benchmarks.cases import Case
from benchmarks.meters import Job, medians, peak_bytes, products


def training_step(batches: list[tuple[Tensor, Tensor]], budget: float) -> dict[str, float]:
    """Seconds for an AdamW step of each model, all along a real training run on flat images."""

    def trainer(*body: nn.Module) -> Job:
        model, stream = nn.Sequential(*body, nn.Linear(100, 10)), itertools.cycle(batches)
        optimizer = torch.optim.AdamW(model.parameters())

        def step() -> None:
            images, labels = next(stream)
            optimizer.zero_grad()
            nn.functional.cross_entropy(model(images), labels).backward()
            optimizer.step()

        return step

    torch.manual_seed(0)
    jobs = {
        "Linear + ReLU": trainer(nn.Linear(784, 100), nn.ReLU()),
        "Equilibrium": trainer(nemo.Equilibrium(784, 100)),
        "Equilibrium, Truncated(0)": trainer(nemo.Equilibrium(784, 100, backward_solver=nemo.Truncated(0))),
    }
    return medians(jobs, budget)


def memory(case: Case, counts: tuple[int, ...]) -> dict[str, list[int]]:
    """Peak bytes of the forward and backward pass, for each number of iterations."""

    def implicit(steps: int, A: Tensor, c: Tensor) -> Tensor:
        solver = nemo.ForwardBackward(tol=0, max_iter=steps, on_failure="ignore")
        return case.solve(A, c, solver, solver)

    def unrolled(steps: int, A: Tensor, c: Tensor) -> Tensor:
        x = torch.zeros_like(c)
        for _ in range(steps):
            x = case.affine(A, x, c).relu()
        return x

    methods = {"torch-nemo": implicit, "unrolled autograd": unrolled}
    return {name: [peak_bytes(case.job(partial(f, k))) for k in counts] for name, f in methods.items()}


def growth(n: int, batch: int, budget: float) -> tuple[float, float, int, int]:
    """Seconds of a default solve and of its products; its peak bytes, and those of a product's operands."""
    case = Case("growth", n, batch, n**-0.5, 0.95)
    job = case.job(partial(case.solve, solver=nemo.Auto(), backward_solver=nemo.Auto()))
    times = medians({"solve": job, "products": products(job)}, budget, least=3)
    return times["solve"], times["products"], peak_bytes(job), 4 * (n * n + 2 * n * batch)
