"""Clean, attacked and certified accuracy of a trained classifier."""

import copy
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import torch
from matplotlib.figure import Figure
from secmlt.adv.evasion.pgd import PGDNative
from torch import Tensor, nn
from tqdm.auto import tqdm

from torch_nemo import certify
from torch_nemo.certify.bounds import Method
from torch_nemo.nn import EquilibriumLayer
from torch_nemo.solvers import Auto
from torch_nemo.training.robustness.losses import CERTIFYING
from torch_nemo.training.splits import Split, as_float

BATCH_SIZE = 250


class Accuracies(NamedTuple):
    """The true robust accuracy lies between ``certified`` and ``attacked``."""

    epsilon: float
    clean: float
    attacked: float
    certified: float
    #: How many samples were both certified and flipped. Anything but 0 is a bug.
    contradictions: int


def tightened(model: nn.Module) -> nn.Module:
    """A frozen copy that solves tightly, since certificates speak of the exact equilibrium."""
    model = copy.deepcopy(model).eval().requires_grad_(False)
    for layer in model.modules():
        if isinstance(layer, EquilibriumLayer):
            layer.solver, layer.backward_solver = Auto(tol=1e-6), Auto(tol=1e-3)
    return model


def survives_attack(
    model: nn.Module,
    inputs: Tensor,
    labels: Tensor,
    epsilon: float,
    clip: tuple[float, float] | None,
    steps: int,
) -> Tensor:
    """Whether each sample keeps its label under PGD from a random start. It also works in inference mode."""
    low, high = clip or (-torch.inf, torch.inf)
    with torch.inference_mode(False), torch.enable_grad():
        attack = PGDNative("linf", epsilon, steps, 2.5 * epsilon / steps, random_start=True, lb=low, ub=high)
        # The library keeps its search on the CPU, and sends each trial to the model's device.
        batch = inputs.to("cpu", copy=True), labels.to("cpu", copy=True)
        adversarial, _ = next(attack(model, [batch], stream=True))
    with torch.no_grad():
        return model(adversarial.to(inputs)).argmax(1) == labels.to(inputs.device)


@torch.no_grad()
def evaluate(
    model: nn.Module,
    samples: Split,
    epsilons: Sequence[float],
    clip: tuple[float, float] | None,
    method: Method,
    steps: int,
) -> list[Accuracies]:
    model, results = tightened(model), []
    like = next(model.parameters())
    batches = list(zip(*(part.split(BATCH_SIZE) for part in samples), strict=True))
    with tqdm(total=len(epsilons) * len(batches), desc="Certifying", leave=False, disable=None) as progress:
        for epsilon in epsilons:
            outcomes = []
            for inputs, labels in batches:
                inputs, labels = as_float(inputs).to(like), labels.to(like.device)
                proved = certify.certified(
                    model, inputs, labels, epsilon, clip, method=method, solver=CERTIFYING
                )
                correct = model(inputs).argmax(1) == labels
                survived = correct & survives_attack(model, inputs, labels, epsilon, clip, steps)
                outcomes.append(torch.stack([correct, survived, proved, proved & ~survived], 1))
                progress.update()
            table = torch.cat(outcomes)
            clean, attacked, certified, contradictions = table.sum(0).tolist()
            shares = clean / len(table), attacked / len(table), certified / len(table)
            results.append(Accuracies(epsilon, *shares, contradictions))
    return results


def plot_accuracies(results: Sequence[Accuracies], path: Path) -> None:
    figure = Figure(figsize=(5.5, 3.6), layout="constrained")
    axes = figure.add_subplot(xlabel="ε", ylabel="test accuracy (%)")
    for name, label in (("clean", "clean"), ("attacked", "attacked (PGD)"), ("certified", "certified")):
        axes.plot([r.epsilon for r in results], [100 * getattr(r, name) for r in results], "o-", label=label)
    if 0 < 20 * results[0].epsilon < results[-1].epsilon:
        axes.set_xscale("log")
    axes.grid(alpha=0.3)
    axes.legend()
    figure.savefig(path, dpi=110)
