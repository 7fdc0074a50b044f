"""Check a graph as PyTorch Geometric gives it, before any of its indices is used."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_nemo.errors import check_floating
from torch_nemo.modes import SYNCING_TAGS, has_values, unwrapped

_INDEX_DTYPES = (torch.int64, torch.int32, torch.int16, torch.int8, torch.uint8)
#: A batch may name graphs with no nodes, but not so many that their statuses fill the memory.
_MOST_EMPTY_GRAPHS = 1 << 20


class GraphInput(NamedTuple):
    edge_index: Tensor
    edge_weight: Tensor | None
    edge_attr: Tensor | None
    batch: Tensor | None


def checked_graph(given: GraphInput, u: Tensor, edge_dim: int | None, bounded_weights: bool) -> GraphInput:
    """The graph with 64-bit indices, and its edge values in the dtype of ``u``, the nodes' features."""
    nodes = u.shape[0]
    for name, tensor in zip(GraphInput._fields, given, strict=True):
        if tensor is not None or name == "edge_index":
            if not isinstance(tensor, Tensor):
                raise TypeError(f"{name} must be a tensor; got {type(tensor).__name__}")
            if tensor.device != u.device:
                raise TypeError(f"{name} must be on the input's device, {u.device}; got {tensor.device}")
    if bounded_weights and given.edge_index.layout in (torch.sparse_bsr, torch.sparse_bsc):
        raise ValueError(
            "under 'max' and 'min', a block-sparse adjacency cannot be used: the zeros that fill its blocks "
            "would count as edges. Pass the edges in COO or CSR form, without those zeros."
        )
    edge_index, weight, attr, batch = (
        given if given.edge_index.layout == torch.strided else from_adjacency(given, nodes)
    )
    edge_index = _indices("edge_index", edge_index)
    if edge_index.dim() != 2 or edge_index.shape[0] != 2:
        raise ValueError(
            f"edge_index must have shape (2, edges), sources then targets; got {tuple(edge_index.shape)}"
        )
    edges = edge_index.shape[1]
    if weight is not None:
        _check_shape("edge_weight", weight, (edges,), "one weight an edge")
        weight = _values("edge_weight", weight, u)
    if (attr is None) != (edge_dim is None):
        raise ValueError("edge_attr is needed if, and only if, the layer is built with edge_dim")
    if attr is not None and edge_dim is not None:
        attr = attr[:, None] if attr.dim() == 1 and edge_dim == 1 else attr
        _check_shape("edge_attr", attr, (edges, edge_dim), "edges by edge_dim")
        attr = _values("edge_attr", attr, u)
    if batch is not None:
        batch = _indices("batch", batch)
        _check_shape("batch", batch, (nodes,), "each node's graph")
    if has_values(u):
        _check_values(edge_index, weight, attr, batch, nodes, bounded_weights)
    else:
        detached = [None if tensor is None else tensor.detach() for tensor in (weight, attr)]
        edge_index = torch.ops.torch_nemo.checked_edges(edge_index, *detached, batch, nodes, bounded_weights)
    return GraphInput(edge_index, weight, attr, batch)


def from_adjacency(given: GraphInput, nodes: int) -> GraphInput:
    """An adjacency matrix has a row for each target. Its values are the weights, or vectors of attributes."""
    adjacency = given.edge_index
    if given.edge_weight is not None or given.edge_attr is not None:
        raise ValueError(
            "a sparse adjacency holds its own edge values, so edge_weight and edge_attr must be None"
        )
    if adjacency.shape[:2] != (nodes, nodes) or adjacency.sparse_dim() != 2:
        raise ValueError(
            f"a sparse adjacency must have shape ({nodes}, {nodes}); got {tuple(adjacency.shape)}"
        )
    if adjacency.layout == torch.sparse_csr:
        counts, values = adjacency.crow_indices().diff(), adjacency.values()
        edge_index = torch.stack([adjacency.col_indices(), torch.repeat_interleave(counts)])
    else:
        entries = (adjacency if adjacency.is_sparse else adjacency.to_sparse_coo()).coalesce()
        edge_index, values = entries.indices().flip(0), entries.values()
    values = values.clone()  # torch.compile cannot take a view of a sparse tensor
    if values.dim() == 1:
        return GraphInput(edge_index, values, None, given.batch)
    return GraphInput(edge_index, None, values, given.batch)


def _indices(name: str, tensor: Tensor) -> Tensor:
    if tensor.dtype not in _INDEX_DTYPES:
        raise TypeError(f"{name} must hold integers; got dtype {tensor.dtype}")
    if type(tensor).__module__.startswith("torch_geometric."):
        # Its EdgeIndex and Index wrap a plain tensor, which they can change without autograd's noticing.
        tensor = tensor.as_tensor().clone()  # type: ignore[attr-defined]
    return tensor.long()


def _values(name: str, tensor: Tensor, u: Tensor) -> Tensor:
    if tensor.is_complex():
        check_floating(name, tensor)
    return tensor.to(torch.float64 if u.dtype == torch.float64 else torch.float32)


def _check_shape(name: str, tensor: Tensor, shape: tuple[int, ...], meaning: str) -> None:
    if tuple(tensor.shape) != shape:
        raise ValueError(f"{name} must have shape {shape}, {meaning}; got {tuple(tensor.shape)}")


def _check_values(
    edge_index: Tensor,
    weight: Tensor | None,
    attr: Tensor | None,
    batch: Tensor | None,
    nodes: int,
    bounded: bool,
) -> None:
    if edge_index.numel():
        least, most = map(int, unwrapped(edge_index).aminmax())
        if least < 0 or most >= nodes:
            raise ValueError(
                f"edge_index must name nodes from 0 to {nodes - 1}, since the input has {nodes} rows; "
                f"got {least if least < 0 else most}"
            )
    for name, values in (("edge_weight", weight), ("edge_attr", attr)):
        if values is not None and not unwrapped(values).isfinite().all():
            raise ValueError(f"{name} must be finite; it holds NaN or inf")
    if weight is not None and not unwrapped(weight).abs().sum().isfinite():
        raise ValueError(
            f"edge_weight is too large to add up in {weight.dtype}. Divide it by its largest entry."
        )
    if bounded and weight is not None and (unwrapped(weight).abs() > 1).any():
        raise ValueError(
            "edge_weight must lie in [-1, 1] under 'max' and 'min', or the equilibrium need not exist; got "
            f"one of size {unwrapped(weight).abs().max().item():.6g}. Divide the weights by the largest. "
            "(A sparse COO matrix adds up its repeated entries.)"
        )
    if batch is not None and nodes:
        _check_batch(batch, edge_index)


def _check_batch(batch: Tensor, edge_index: Tensor) -> None:
    least, most = map(int, unwrapped(batch).aminmax())
    if least < 0 or most >= len(batch) + _MOST_EMPTY_GRAPHS:
        raise ValueError(f"batch must number the graphs from 0; got {least if least < 0 else most}")
    cut = batch.index_select(0, edge_index[0]) != batch.index_select(0, edge_index[1])
    if unwrapped(cut).any():
        source, target = edge_index[:, int(cut.nonzero()[0])].tolist()
        raise ValueError(
            f"batch cuts the edge {source} → {target}: it puts its ends in the graphs "
            f"{int(batch[source])} and {int(batch[target])}. Graphs in a batch must not be joined."
        )


def _checked_edges(edge_index: Tensor, *others: object) -> Tensor:
    _check_values(edge_index, *others)  # type: ignore[arg-type]
    return edge_index.clone()


# A traced graph has no values to look at, so it gets the checks as an operator that the solve depends on.
_NAME = "torch_nemo::checked_edges"
torch.library.define(
    _NAME,
    "(Tensor edge_index, Tensor? weight, Tensor? attr, Tensor? batch, SymInt nodes, bool bounded) -> Tensor",
    tags=SYNCING_TAGS,
)
torch.library.impl(_NAME, "default", _checked_edges)
torch.library.register_fake(_NAME, lambda edge_index, *others: torch.empty_like(edge_index))
