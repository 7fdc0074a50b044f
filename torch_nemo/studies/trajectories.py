"""The paper's claim about the network in time: runs from different starts close in, under the proved rate."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_nemo.nn import ContractingRNN
from torch_nemo.studies.typesetting import PaperFigure

_UNITS, _STARTS, _STEPS, _DT = 16, 6, 600, 0.1


class Trajectories(NamedTuple):
    title: str
    #: ``(steps + 1, starts, size)``.
    states: Tensor
    #: ``(steps + 1, starts − 1)``: how far each run is from the first, over how far it started.
    distances: Tensor
    rate: float


@torch.no_grad()
def simulate(oscillate: bool) -> Trajectories:
    """Non-negative weights make the runs close in slowly, so that the bound has something to do."""
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        rnn = ContractingRNN(1, _UNITS, 0.8, oscillate=oscillate, time_constants=(1, 2), dtype=torch.float64)
        rnn.raw_A.abs_()
        starts = 2 * torch.randn(1, _STARTS, rnn.state_size, dtype=torch.float64)
    u = (_DT * torch.arange(_STEPS, dtype=torch.float64) / 2).sin()[:, None, None].expand(-1, _STARTS, 1)
    states = torch.cat([starts, rnn(u, starts, _DT)[0]])
    gaps = (states[:, 1:] - states[:, :1]).unflatten(2, (-1, _UNITS)).norm(dim=2).amax(2)
    return Trajectories(
        f"{'Oscillating' if oscillate else 'Plain'} units", states, gaps / gaps[0], rnn.rate(_DT).item()
    )


def draw_trajectories() -> PaperFigure:
    """For each kind of unit, one unit's runs, and the distances between the runs beside their bound."""
    figure, steps = PaperFigure(figsize=(9, 5.6), layout="constrained"), torch.arange(_STEPS + 1)
    figure.suptitle(f"{_STARTS} runs of {_UNITS} tanh units under one input, with γ = 0.8 and dt = {_DT}")
    times, early = _DT * steps, slice(_STEPS // 2)
    for oscillate, (above, below) in zip((False, True), figure.subplots(2, 2).T, strict=True):
        found = simulate(oscillate)
        above.plot(times[early], found.states[early, :, 0], linewidth=1)
        above.set(title=found.title, xlabel="time", ylabel="the first unit's state")
        runs = below.semilogy(times, found.distances, color="C0", linewidth=1)
        bound = below.semilogy(times, found.rate ** steps.double(), "k--")
        below.legend(
            [bound[0], runs[0]], [f"proved: ρ = {found.rate:.4f} a step", "measured"], loc="upper right"
        )
        below.set(xlabel="time", ylabel="relative distance between runs", ylim=(1e-8, 1e2))
        for axes in (above, below):
            axes.grid(alpha=0.3)
    return figure
