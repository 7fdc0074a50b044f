"""The graph layer against TorchDEQ around the same PyTorch Geometric cell, and on graphs of growing size."""

import itertools
import math
import multiprocessing
import resource
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor
from torch_geometric.nn import SimpleConv
from torch_geometric.utils import to_undirected

import torch_nemo as nemo
from benchmarks import device
from benchmarks.cases import Case, on_device
from benchmarks.meters import peak_bytes, seconds


def king_grid(side: int) -> Tensor:
    """Each cell joined to its eight neighbours. With a side of 100, it is Minesweeper's graph."""
    cells = torch.arange(side * side).view(side, side)
    pairs = [(cells[:, :-1], cells[:, 1:]), (cells[:-1], cells[1:])]
    pairs += [(cells[:-1, :-1], cells[1:, 1:]), (cells[:-1, 1:], cells[1:, :-1])]
    return to_undirected(torch.cat([torch.stack([a.flatten(), b.flatten()]) for a, b in pairs], 1))


def maze(side: int) -> Tensor:
    """A square grid that keeps each edge with probability 0.5."""
    cells = torch.arange(side * side).view(side, side)
    pairs = (cells[:, :-1], cells[:, 1:]), (cells[:-1], cells[1:])
    edges = torch.cat([torch.stack([a.flatten(), b.flatten()]) for a, b in pairs], 1)
    return to_undirected(
        edges[:, torch.rand(edges.shape[1], generator=torch.Generator().manual_seed(0)) < 0.5]
    )


@torch.no_grad()
def _spread_ranges(layer: nemo.EquilibriumGraphConv, leaks: Tensor) -> None:
    """Give a new layer's channels these leaks, and keep the draw of its other entries."""
    for raw in (layer.raw_A, layer.raw_W):
        raw.mul_(leaks / (1 - layer.raw_W.diagonal()[:, None]))
    layer.raw_W.diagonal().copy_(1 - leaks[:, 0])


@dataclass(eq=False)
class GraphCase(Case):
    """A layer whose ``n`` channels reach from 2 hops to ``1 / (1 − gamma)``, on ``batch`` nodes.

    One unit on the other side of its kink moves a gradient by about 3e-3 here, so gradients must reach 1e-2.
    """

    gradient_leeway = 100.0
    one_sample = True

    aggr: str = "mean"
    graph: Callable[[int], Tensor] = king_grid

    @cached_property
    def _edge_index(self) -> dict[torch.device, Tensor]:
        """On the device, and on the CPU for the exact answer."""
        edges = self.graph(round(self.batch**0.5))
        return {each.device: each for each in (edges, device.place(edges))}

    @cached_property
    def data(self) -> tuple[Tensor, Tensor, Tensor]:
        with torch.random.fork_rng([]):
            torch.manual_seed(0)
            layer = nemo.EquilibriumGraphConv(1, self.n, self.aggr, gamma=self.gamma)
            leaks = torch.logspace(math.log10(1 - self.gamma), math.log10(0.5), self.n)[:, None]
            _spread_ranges(layer, leaks)
            c, g = torch.randn(2, self.batch, self.n)
        return on_device(torch.cat([layer.A, layer.W], 1).detach(), c, g)

    @cached_property
    def _aggregate(self) -> SimpleConv:
        return SimpleConv(self.aggr)

    def affine(self, A: Tensor, x: Tensor, c: Tensor) -> Tensor:
        own, neighbours = A.chunk(2, 1)
        return torch.addmm(c, x, own.T).addmm_(self._aggregate(x, self._edge_index[x.device]), neighbours.T)

    @cached_property
    def _layer(self) -> nemo.EquilibriumGraphConv:
        return nemo.EquilibriumGraphConv(self.n, self.n, self.aggr, gamma=self.gamma, bias=False)

    def solve(self, A: Tensor, c: Tensor, solver: nemo.Solver, backward_solver: nemo.Solver) -> Tensor:
        """The whole layer, with ``B = I``, and a ``gamma`` at which the constraint leaves ``A`` alone."""
        self._layer.solver, self._layer.backward_solver = solver, backward_solver
        self._layer.gamma = (1 + self.gamma) / 2
        weights = dict(
            zip(("raw_A", "raw_W"), A.chunk(2, 1), strict=True),
            B=torch.eye(self.n, dtype=A.dtype, device=A.device),
        )
        return torch.func.functional_call(self._layer, weights, (c, self._edge_index[c.device]))


def graph_cases() -> list[Case]:
    """The step counts are those of ``peer.search_steps``. Broyden's method needs more than it allows."""
    anderson = "anderson(m=6, lam=1e-10)"
    on_grid = {"fixed_point_iter": (510, 243), anderson: (85, 47)}
    on_maze = {"fixed_point_iter": (832, 415), anderson: (384, 132)}
    return [
        GraphCase("minesweeper", 32, 10_000, 0.0, 0.99, searched_steps=on_grid),
        GraphCase("maze", 8, 10_000, 0.0, 0.99, searched_steps=on_maze, aggr="max", graph=maze),
    ]


class Step(NamedTuple):
    seconds: float
    forward_steps: int
    backward_steps: int
    #: On the CPU, of the whole process, with Python and torch. On a device, what a step allocates there.
    peak_bytes: int


def _training_step(nodes: int, aggr: str, on_grid: bool) -> Step:
    torch.manual_seed(0)
    if on_grid:
        edge_index = king_grid(round(nodes**0.5))
        nodes = int(edge_index.max()) + 1
    else:
        edge_index = torch.randint(nodes, (2, 10 * nodes))
    edge_index = device.place(edge_index)
    u, labels = device.place(torch.randn(nodes, 8)), device.place(torch.randint(2, (nodes,)))
    layer = device.place(nemo.EquilibriumGraphConv(8, 32, aggr, solver=nemo.Auto(on_failure="raise")))
    head = device.place(torch.nn.Linear(32, 2))
    optimizer = torch.optim.Adam(itertools.chain(layer.parameters(), head.parameters()))

    def step() -> None:
        torch.nn.functional.cross_entropy(head(layer(u, edge_index)), labels).backward()
        optimizer.step()

    time = seconds(step)
    assert layer.last_forward is not None and layer.last_backward is not None
    steps = layer.last_forward.iterations, layer.last_backward.iterations
    if not device.is_cpu():
        return Step(time, *steps, peak_bytes(step))
    return Step(time, *steps, 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)  # Linux counts KiB.


def training_step(nodes: int, aggr: str, on_grid: bool) -> Step:
    """One step of a new layer with 32 channels, at the default tolerance.

    A node has eight edges on the grid, and else ten random ones. On the CPU, the step runs in a process of
    its own, whose memory can be read.
    """
    if not device.is_cpu():
        return _training_step(nodes, aggr, on_grid)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_training_step, nodes, aggr, on_grid).result()
