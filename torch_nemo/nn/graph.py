"""The graph equilibrium layer: ``x_v = φ(A x_v + W · aggr_{u → v} x_u + B u_v + b)``."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torch_nemo.activations.lookup import ActivationLike
from torch_nemo.errors import check_choice, check_count, check_floating
from torch_nemo.maps.edges import EXTREMES
from torch_nemo.maps.graph import Graph, join, split
from torch_nemo.modes import has_values, transformed
from torch_nemo.nn.constrained import ConstrainedLayer
from torch_nemo.nn.graph_input import GraphInput, checked_graph
from torch_nemo.nn.injection import Injection
from torch_nemo.nn.weights import ConstrainedWeights, ConstraintName, Eta, WeightOptions
from torch_nemo.solution import Solution
from torch_nemo.solvers.lookup import SolverLike

_GRAPH_INPUTS = GraphInput._fields


class EquilibriumGraphConv(ConstrainedLayer):
    """Returns the ``x`` with ``x_v = φ(A x_v + W · aggr_{u → v} x_u + B u_v + b)`` at every node ``v``.

    One layer sees any number of hops. Each row of ``[A | W]`` is held to ``μ∞ ≤ gamma``, so the equilibrium
    exists and is unique on every graph. A signal ``k`` hops away arrives with a size of up to ``gamma ** k``.

    Args:
        aggr: ``"mean"``, ``"max"``, ``"min"``, a list of those, or ``"symmetric"``, which is GCN's form with
            no loops added. A node with no incoming edge aggregates to 0. Edges that tie under ``"max"``
            share the gradient equally.
        edge_dim: The width of ``edge_attr``. A message is then ``x_u + C · edge_attr_uv``.

    The other arguments are those of :class:`Equilibrium`. ``A`` and ``W`` are worked out from the parameters
    ``raw_A`` and ``raw_W`` on each read; initialise those, or assign a feasible matrix.

    Shape: ``(nodes, in_channels) -> (nodes, out_channels)``.

    >>> path = torch.tensor([[0, 1, 2], [1, 2, 3]])  # sources, then targets
    >>> EquilibriumGraphConv(5, 16, aggr="max")(torch.rand(4, 5), path).shape
    torch.Size([4, 16])
    """

    C: nn.Parameter | None
    #: The part of itself that most new channels lose at each hop.
    _short_leak = 0.25
    #: The row of such a channel adds up to about this, with its random entries.
    _start_gamma = 1 - _short_leak / 2

    def __init__(
        self,
        in_channels: int,
        out_channels: int,
        aggr: str | Sequence[str] = "mean",
        edge_dim: int | None = None,
        gamma: float = 0.99,
        activation: ActivationLike = "relu",
        solver: SolverLike = "auto",
        *,
        backward_solver: SolverLike | None = None,
        constraint: ConstraintName = "projection",
        eta: Eta = None,
        bias: bool = True,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        n, m = check_count("out_channels", out_channels), check_count("in_channels", in_channels)
        super().__init__(gamma, activation, solver, backward_solver)
        options = WeightOptions(constraint, eta, bias, device, dtype)
        self._weights = ConstrainedWeights.add_to(self, (n, m), options, self._memo)
        self.out_channels, self.in_channels = n, m
        self._aggregations = _aggregations(aggr)
        self.edge_dim = None if edge_dim is None else check_count("edge_dim", edge_dim)
        self.raw_W = nn.Parameter(self.raw_A.new_empty(n, len(self._aggregations) * n))
        self.register_parameter(
            "C", None if edge_dim is None else nn.Parameter(self.B.new_empty(n, edge_dim))
        )
        self.reset_parameters()

    @torch.no_grad()
    def reset_parameters(self) -> None:
        """Start with each channel passing itself on: most for a few hops, and a quarter for longer.

        With a random ``W``, a signal dies within a few hops, and so does the gradient that could revive it.
        A channel adds its input up over its whole range, so its input's weights are smaller by that much.
        """
        self._weights.reset(self)
        n = self.out_channels
        blocks = len(self._aggregations)
        leaks = self._initial_leaks()
        # The random entries take a small part of what each row's own channel leaves.
        for raw in (self.raw_A, self.raw_W):
            raw.uniform_(-1, 1).mul_(leaks / (n * (1 + blocks)))
        channels = torch.arange(n, device=self.B.device)
        self.raw_W[channels, channels + n * (channels % blocks)] = (1 - leaks[:, 0]).to(self.raw_W.dtype)
        self.raw_A.mul_(self._raw_scale)
        self.raw_W.mul_(self._raw_scale)
        self.B.mul_(2 * leaks)
        if self.b is not None:
            self.b.zero_()
        if self.C is not None:
            self.C.uniform_(-1, 1).mul_(leaks / math.sqrt(self.C.shape[1]))
        self._weights.fit_start_to_gamma(self)

    def _initial_leaks(self) -> Tensor:
        """``(n, 1)``: the part of itself that each channel of a new layer loses at each hop."""
        n = self.out_channels
        slowest = min(1 - self.gamma, self._short_leak)
        shares = (torch.arange(n, device=self.B.device) / max(n // 4, len(self._aggregations))).clamp_max(1)
        return (slowest ** (1 - shares) * self._short_leak**shares)[:, None]

    @property
    def aggr(self) -> str | list[str]:
        """The aggregation, or the list of them."""
        return self._aggregations[0] if len(self._aggregations) == 1 else list(self._aggregations)

    @property
    def A(self) -> Tensor:
        """The weights ``(n, n)`` on a node's own state, after the constraint. It can be assigned."""
        return split(self._weights.constrain(self, self._raw()).weight)[0]

    @A.setter
    def A(self, A: Tensor) -> None:
        self._assign(A=A, W=self.W)

    @property
    def W(self) -> Tensor:
        """The weights ``(n, k · n)`` on the ``k`` aggregates, after the constraint. It can be assigned."""
        return split(self._weights.constrain(self, self._raw()).weight)[1]

    @W.setter
    def W(self, W: Tensor) -> None:
        self._assign(A=self.A, W=W)

    def _raw(self) -> Tensor:
        raw = join(self.raw_A, self.raw_W)
        return raw if self._raw_scale == 1 else raw / self._raw_scale

    @torch.no_grad()
    def _assign(self, A: Tensor, W: Tensor) -> None:
        for name, given, raw in (("A", A, self.raw_A), ("W", W, self.raw_W)):
            check_floating(name, given)
            if given.shape != raw.shape:
                raise ValueError(f"{name} must have shape {tuple(raw.shape)}; got {tuple(given.shape)}")
        feasible = join(A.to(self.raw_A), W.to(self.raw_W))
        raw_A, raw_W = split(self._weights.unconstrain(self, feasible) * self._raw_scale)
        self.raw_A.copy_(raw_A)
        self.raw_W.copy_(raw_W)

    def forward(  # type: ignore[override]
        self,
        u: Tensor,
        edge_index: Tensor,
        edge_weight: Tensor | None = None,
        edge_attr: Tensor | None = None,
        batch: Tensor | None = None,
        x0: Tensor | None = None,
    ) -> Tensor:
        """The equilibrium on a graph, given as in PyTorch Geometric.

        Args:
            u: ``(nodes, in_channels)``.
            edge_index: ``(2, edges)``, sources then targets; or a ``torch.sparse`` adjacency matrix with a
                row for each target, whose values are the weights. Repeated entries add up to one edge.
            edge_weight: ``(edges,)``, by default ones. Under ``"max"`` and ``"min"``, within ``[-1, 1]``.
            edge_attr: ``(edges, edge_dim)``.
            batch: ``(nodes,)``, each node's graph. Each graph is then solved to its own size.
            x0: A warm start, such as the last epoch's output.
        """
        return super().forward(
            u, x0, edge_index=edge_index, edge_weight=edge_weight, edge_attr=edge_attr, batch=batch
        )

    def solve(  # type: ignore[override]
        self,
        u: Tensor,
        edge_index: Tensor,
        edge_weight: Tensor | None = None,
        edge_attr: Tensor | None = None,
        batch: Tensor | None = None,
        x0: Tensor | None = None,
        trace: bool = False,
    ) -> Solution:
        """As a call, but with a status, a residual and an error bound for each graph."""

        def solution(u: Tensor, *rest: Any) -> Solution:
            return self._call(u, rest[4], dict(zip(_GRAPH_INPUTS, rest[:4], strict=True)), True, trace)

        return self._as_a_call(solution, u, edge_index, edge_weight, edge_attr, batch, x0)

    def check_input(self, u: Tensor) -> None:
        if u.dim() != 2 or u.shape[1] != self.in_channels:
            raise ValueError(f"the input must have shape (nodes, {self.in_channels}); got {tuple(u.shape)}")

    def inject(self, u: Tensor) -> Injection:
        return Injection(nn.functional.linear, u, self.B, self.b)

    def bind(self, graph: GraphInput | None = None, edge_mask: Tensor | None = None) -> Graph:
        """The map on a checked graph; by default on one with no edges."""
        A, W = split(self._weights.for_call(self, self._raw()).weight)
        if graph is None:
            return Graph(A, W, self._aggregations, A.new_zeros(2, 0, dtype=torch.int64))
        edge_index, edge_weight, edge_attr, batch = graph
        # A traced or mapped call may be run on other edges.
        shared: Any = {} if has_values(A) and has_values(edge_index) and not transformed() else None
        values = edge_weight, edge_attr, self.C, batch
        return Graph(A, W, self._aggregations, edge_index, *values, edge_mask=edge_mask, sorted_edges=shared)

    def _bind_keywords(self, u: Tensor | None, further: dict[str, Any]) -> dict[str, Any]:
        others = {name: value for name, value in further.items() if name not in _GRAPH_INPUTS}
        if u is None:  # The layer's constants are the same on every graph.
            return others
        given: list[Any] = [further.get(name) for name in _GRAPH_INPUTS]
        bounded = any([name in EXTREMES for name in self._aggregations])  # noqa: C419 (torch.compile)
        return {"graph": checked_graph(GraphInput(*given), u, self.edge_dim, bounded), **others}

    def _settings(self) -> dict[str, Any]:
        return {"aggr": self.aggr, "edge_dim": self.edge_dim, **super()._settings()}

    def extra_repr(self) -> str:
        return f"{self.in_channels}, {self.out_channels}, {super().extra_repr()}"


def _aggregations(aggr: str | Sequence[str]) -> tuple[str, ...]:
    names = tuple(aggr) if isinstance(aggr, list | tuple) else (aggr,)
    if "sum" in names or "add" in names:
        raise ValueError(
            "aggr cannot be 'sum': it grows with a node's degree, so no bound on the weights gives an "
            "equilibrium on every graph. Use 'mean' or 'symmetric', with the degree as an input feature if "
            "it matters."
        )
    for name in names:
        check_choice("aggr", name, ("mean", "max", "min", "symmetric"))
    if not names or len(set(names)) < len(names):
        raise ValueError(f"aggr must name at least one aggregation, and each once; got {aggr!r}")
    if "symmetric" in names and len(names) > 1:
        raise ValueError("aggr cannot hold 'symmetric' beside others: it contracts in a norm of its own")
    return names
