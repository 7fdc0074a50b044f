"""The modules that only a config's network uses. They need more than the output of the one before."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from torch_nemo.errors import check_choice

_REDUCTIONS = {"mean": "mean", "sum": "sum", "max": "amax", "min": "amin"}


class Skip(nn.Module):
    """Adds what the network held ``span`` stages ago, which the network must pass in."""

    def __init__(self, span: int) -> None:
        super().__init__()
        self.span = span

    def forward(self, x: Tensor, earlier: Tensor) -> Tensor:
        return x + earlier

    def extra_repr(self) -> str:
        return f"span={self.span}"


class GraphPool(nn.Module):
    """Gathers the nodes of each graph: ``(nodes, n) -> (graphs, k · n)``, for ``k`` aggregations."""

    def __init__(self, aggregations: Sequence[str]) -> None:
        super().__init__()
        for name in aggregations or [""]:
            check_choice("aggr", name, _REDUCTIONS)
        self.aggregations = tuple(aggregations)

    def forward(self, x: Tensor, batch: Tensor | None) -> Tensor:
        """``batch`` has each node's graph. Without it, all nodes are one graph."""
        batch = x.new_zeros(len(x), dtype=torch.int64) if batch is None else batch
        empty, index = x.new_zeros(int(batch.max()) + 1, x.shape[1]), batch[:, None].expand_as(x)
        pooled = [
            empty.scatter_reduce(0, index, x, _REDUCTIONS[name], include_self=False)
            for name in self.aggregations
        ]
        return torch.cat(pooled, 1)

    def extra_repr(self) -> str:
        return ", ".join(self.aggregations)
