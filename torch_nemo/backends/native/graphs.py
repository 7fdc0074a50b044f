"""The back end for graphs. The kernel sweeps and multiplies; the one loop checks and accelerates.

A pass over a graph is long beside a call from Python, so nothing is gained by moving the loop too.
"""

from dataclasses import dataclass, replace
from enum import IntEnum
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_nemo.activations import Activation
from torch_nemo.backends.base import Backend, Equation, Plan
from torch_nemo.backends.native import activation, library
from torch_nemo.backends.native.library import readable
from torch_nemo.backends.native.sweeps import solver_obstacle
from torch_nemo.backends.torch_loop import run_loop
from torch_nemo.maps.base import Products, RecurrentMap, Transposed
from torch_nemo.maps.edges import EXTREMES, Edges
from torch_nemo.maps.graph import Graph
from torch_nemo.operators import Problem
from torch_nemo.operators.network import Recurrence
from torch_nemo.solution import Outcome, Record
from torch_nemo.solvers import Auto, Iteration
from torch_nemo.solvers.anderson import Cycles
from torch_nemo.solvers.auto import AcceleratedWhenSlow

#: The kernel numbers nodes and edges in 32 bits.
_MOST = 2**31 - 1
#: Above this many bytes, a state does not fit in the caches.
_CACHE_BYTES = 2 << 20


class _Pass(IntEnum):
    """``Pass`` of ``csrc/kernel.h``."""

    SWEEP = 0
    IMAGE = 1
    WINNERS = 2


def _graph_of(A: RecurrentMap) -> Any:
    return A.original if isinstance(A, Transposed) else A


class NativeGraphSweeps(Backend):
    def obstacle(self, equation: Equation, plan: Plan, record: Record) -> str | None:
        (_, c, slopes, x0, _), graph = equation, _graph_of(equation.A)
        if max(len(c), graph.edge_index.shape[1]) > _MOST:
            return f"it takes up to {_MOST:,} nodes and edges"
        values = graph.A, graph.W, graph.edge_weight, graph.edge_attr, graph.C, graph.at
        return solver_obstacle(equation, plan, record) or library.obstacle(c, *values, slopes, x0)

    def solve(self, equation: Equation, plan: Plan, record: Record, keeps_image: bool) -> Outcome:
        passes = _Passes(equation, plan.activation)
        solver = _Sweeping(passes, tol=plan.solver.tol, max_iter=plan.solver.max_iter)
        products = Products(passes.image, Tensor.contiguous)
        return run_loop(equation, replace(plan, solver=solver), record, products, backend="native")


@dataclass(frozen=True)
class _Sweeping(Auto):
    """A step is one sweep over the nodes and one back."""

    passes: "_Passes"

    def start(self, problem: Problem, x0: Tensor, warm: bool) -> Iteration:
        assert isinstance(problem.F, Recurrence)
        c = problem.F.c
        sweeps = Iteration(x0, lambda x: self.passes.sweep(x, c))
        return AcceleratedWhenSlow(sweeps, problem, Cycles(memory=4, every=3))


class _Adjacency(NamedTuple):
    """Each node's edges side by side. The names are those of ``Graph`` in ``csrc/kernel.h``."""

    starts: Tensor
    neighbours: Tensor
    coefficients: Tensor | None
    weights: Tensor | None
    attributes: Tensor | None


class _Passes:
    """One equation on a graph, laid out for the kernel."""

    def __init__(self, equation: Equation, phi: Activation) -> None:
        A, c, slopes = equation[:3]
        graph: Graph = _graph_of(A)
        _check_shapes(graph, c, slopes)
        self._graph, self._transposed, self._edges = graph, graph is not A, graph.edges(len(c))
        self._activation = activation.encode(phi, linearised=slopes is not None)
        off_diagonal = graph.A.clone().fill_diagonal_(0)
        tensors = {
            "A": off_diagonal if self._transposed else off_diagonal.T,
            "W": graph.W if self._transposed else graph.W.T,
            "C": None if graph.C is None else graph.C.T,
            "diagonal": graph.A.diagonal(),
            "slopes": slopes,
            "at": graph.at,
        }
        self._tensors = dict(zip(tensors, readable(*tensors.values()), strict=True))
        self._tensors |= {"best": None, "share": None}
        if graph.at is not None:
            self._tensors |= {name: c.new_empty(len(c), graph.W.shape[1]) for name in ("best", "share")}
            self._run(_Pass.WINNERS, self._adjacency(incoming=True), graph.at, c)
        self._rows = self._adjacency(incoming=not self._transposed)
        self._constant = _constant_term(graph, self._edges)

    def sweep(self, x: Tensor, c: Tensor) -> Tensor:
        return self._run(_Pass.SWEEP, self._rows, x, c if self._constant is None else c + self._constant)

    def image(self, x: Tensor, c: Tensor) -> Tensor:
        return self._run(_Pass.IMAGE, self._rows, x, c if self._constant is None else c + self._constant)

    def _adjacency(self, incoming: bool) -> _Adjacency:
        graph, edges = self._graph, self._edges
        own, other = (edges.targets, edges.sources) if incoming else (edges.sources, edges.targets)
        (own, other), starts = readable(own, other), own.new_empty(edges.nodes + 1)
        neighbours, order = (own.new_empty(len(own), dtype=torch.int32) for _ in range(2))
        arrays = {"own": own, "other": other, "starts": starts, "neighbours": neighbours, "order": order}
        library.kernel.sort_edges(library.machine.settings(own), nodes=edges.nodes, edges=len(own), **arrays)

        def ordered(values: Tensor | None) -> Tensor | None:
            return None if values is None else readable(values.index_select(0, order))[0]

        linear = [edges.coefficients(name) for name in graph.aggregations if name not in EXTREMES]
        weights, attributes = (graph.edge_weight, graph.edge_attr) if graph.has_extremes else (None, None)
        return _Adjacency(
            starts, neighbours, ordered(linear[0] if linear else None), ordered(weights), ordered(attributes)
        )

    def _run(self, which: _Pass, rows: _Adjacency, x: Tensor, c: Tensor) -> Tensor:
        graph, (x, c) = self._graph, readable(x, c)
        transposed = self._transposed and which != _Pass.WINNERS
        result, sent = torch.empty_like(x), x.new_empty(len(x), graph.W.shape[1]) if transposed else None
        arrays = {**self._tensors, **rows._asdict(), "x": x, "c": c, "result": result, "sent": sent}
        signs = [EXTREMES.get(name, 0) for name in graph.aggregations]
        library.kernel.graph_pass(
            library.machine.settings(x),
            which=which,
            nodes=len(x),
            channels=x.shape[1],
            edge_dim=0 if rows.attributes is None else rows.attributes.shape[1],
            aggregations=len(signs),
            signs=(*signs, 0, 0)[:3],
            transposed=transposed,
            prefetch=x.nbytes > _CACHE_BYTES,
            activation=self._activation,
            **arrays,
        )
        return result


def _constant_term(graph: Graph, edges: Edges) -> Tensor | None:
    """What the edges' attributes add through a linear aggregation, whatever the state."""
    if graph.edge_attr is None or graph.C is None or graph.at is not None:
        return None
    for name, W in zip(graph.aggregations, graph.W.split(len(graph.A), 1), strict=True):
        if name not in EXTREMES:  # there is one such at most
            weighted = edges.coefficients(name)[:, None] * graph.edge_attr
            return edges.sum_at(edges.targets, weighted.__getitem__, weighted.shape[1]) @ (W @ graph.C).T
    return None


def _check_shapes(graph: Graph, c: Tensor, slopes: Tensor | None) -> None:
    """The kernel trusts its sizes, and a replaced parameter or an operator's caller can give any."""
    n, k, edges = c.shape[-1], len(graph.aggregations), graph.edge_index.shape[-1]
    edge_dim = 0 if graph.C is None else graph.C.shape[-1]
    expected = {
        "A": (n, n),
        "W": (n, k * n),
        "edge_index": (2, edges),
        "edge_weight": (edges,),
        "at": c.shape,
    }
    expected |= {"edge_attr": (edges, edge_dim), "C": (n, edge_dim)}
    fits = all(
        getattr(graph, name) is None or getattr(graph, name).shape == shape
        for name, shape in expected.items()
    )
    fits &= c.dim() == 2 and n > 0 and 1 <= k <= 3 and graph.edge_index.dtype == torch.int64
    if not fits or (slopes is not None and slopes.shape != c.shape):
        shapes = {
            name: tuple(value.shape) for name, value in vars(graph).items() if isinstance(value, Tensor)
        }
        raise ValueError(f"the shapes of this equation do not fit together: c {tuple(c.shape)}, {shapes}")
