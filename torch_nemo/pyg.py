"""The graph equilibrium layer as a layer of PyTorch Geometric. This needs the ``graphs`` extra."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NoReturn, cast

import torch
from torch import Tensor, nn
from torch.nn.modules.lazy import LazyModuleMixin
from torch.nn.parameter import Parameter, UninitializedParameter, is_lazy
from torch.utils.hooks import RemovableHandle
from torch_geometric.explain import AttentionExplainer, Explainer, ExplainerAlgorithm, GraphMaskExplainer
from torch_geometric.nn import MessagePassing
from torch_geometric.typing import SparseTensor

from torch_nemo.activations import Identity
from torch_nemo.modes import has_values, unwrapped
from torch_nemo.nn import EquilibriumGraphConv, Injection
from torch_nemo.nn.graph_input import GraphInput, from_adjacency

__all__ = ["EquilibriumConv"]

_GCN_OPTIONS = "improved", "cached", "add_self_loops", "normalize"
_NO_PAIRS = (
    "EquilibriumConv cannot pass messages from one set of nodes to another: an equilibrium needs the nodes "
    "that receive messages to send them on. Use it on edge types that join a node type to itself, and a "
    "layer such as SAGEConv on the others (HeteroConv takes one for each), or call data.to_homogeneous()"
)
_NO_HOOKS = (
    "EquilibriumConv passes its messages inside a solve, so a hook on them would never run. In the place of "
    "to_hetero_with_bases, which needs one, use to_hetero or HeteroConv, or pass the edges' types as one-hot "
    "edge_attr. To watch the layer's input and output, use register_forward_hook"
)
_OTHER_EXPLAINERS = "Use GNNExplainer, PGExplainer or CaptumExplainer"
_NO_OWN_MESSAGES = (
    "EquilibriumConv passes its messages inside a solve, where an explainer can scale them but cannot read "
    f"or replace them, as GraphMaskExplainer must. {_OTHER_EXPLAINERS}"
)


class EquilibriumConv(MessagePassing):
    """:class:`EquilibriumGraphConv` as a ``MessagePassing`` layer, which explainers and ``to_hetero`` need.

    Unlike ``GCNConv``, it has an activation built in, which is ReLU by default. As a model's last layer, give
    it ``activation="identity"``. All of its channels then start with a range of a few hops, as outputs need.

    Its parameters are scaled so that a GCN's learning rate suits them, so its state dict does not load into
    an :class:`EquilibriumGraphConv`. Its ``"mean"`` divides by the sum of the absolute weights, where PyG's
    divides by the number of edges. Under ``"symmetric"``, a node with no incoming edge still sends messages.

    ``GNNExplainer`` and ``CaptumExplainer`` work. ``PGExplainer`` and ``AttentionExplainer`` weigh every edge
    on a path to the node, however long, and in a heterogeneous model every edge. For them, importing this
    module wraps two of PyG's methods, which act as before on other models. ``GraphMaskExplainer``,
    ``PGMExplainer`` for a node, ``to_hetero_with_bases`` and hooks on the messages are refused. Forward hooks
    work. Neighbour sampling cuts off nodes that the layer would hear from, so it changes the predictions.

    Args:
        in_channels: The width of the input, or -1 to take it from the first call.
        options: The other arguments of :class:`EquilibriumGraphConv`, which is the attribute ``layer``.
        flow: With ``"target_to_source"``, messages go against the edges.

    >>> path = torch.tensor([[0, 1, 2], [1, 2, 3]])
    >>> EquilibriumConv(-1, 16)(torch.rand(4, 5), path).shape
    torch.Size([4, 16])
    """

    def __init__(
        self,
        in_channels: int | Sequence[int],
        out_channels: int,
        *arguments: Any,
        flow: str = "source_to_target",
        **options: Any,
    ) -> None:
        super().__init__(aggr=None, flow=flow)
        if of_gcn := [name for name in _GCN_OPTIONS if name in options]:
            raise TypeError(
                f"EquilibriumConv does not take GCNConv's option {of_gcn[0]!r}, so leave it out. For a GCN's "
                "normalisation, pass aggr='symmetric'"
            )
        if isinstance(in_channels, Sequence):
            if len(set(in_channels)) != 1:
                raise ValueError(f"in_channels is {in_channels}, but {_NO_PAIRS}")
            in_channels = in_channels[0]
        kind = _LazyLayer if in_channels == -1 else _Layer
        self.layer: _Layer = kind(in_channels, out_channels, *arguments, **options)

    @property
    def in_channels(self) -> int:
        return -1 if is_lazy(self.layer.B) else self.layer.B.shape[1]

    @property
    def out_channels(self) -> int:
        return self.layer.out_channels

    def reset_parameters(self) -> None:
        """Draw the weights again."""
        self.layer.reset_parameters()

    def forward(
        self,
        x: Any,
        edge_index: Any,
        edge_values: Tensor | None = None,
        *,
        edge_weight: Tensor | None = None,
        edge_attr: Tensor | None = None,
        batch: Tensor | None = None,
        x0: Tensor | None = None,
        size: tuple[int, int] | None = None,
    ) -> Tensor:
        """The equilibrium ``(nodes, out_channels)``.

        Args:
            edge_index: ``(2, edges)``, or a transposed sparse adjacency matrix.
            edge_values: It is ``edge_attr`` if the layer has an ``edge_dim``, and else ``edge_weight``.
            batch: Each node's graph, so that each graph is solved to its own size.
            x0: A warm start.
        """
        if isinstance(x, tuple | list):
            if x[0] is not x[1]:
                raise ValueError(_NO_PAIRS)
            x = x[0]
        if size is not None and size[0] != size[1]:
            raise ValueError(_NO_PAIRS)
        given = {"edge_weight": edge_weight, "edge_attr": edge_attr}
        if edge_values is not None:
            name = "edge_weight" if self.layer.edge_dim is None else "edge_attr"
            _check_third_argument(name, edge_values, given[name], x)
            given[name] = edge_values
        graph = _as_edge_list(GraphInput(edge_index, batch=batch, **given), x)
        if self.flow == "target_to_source":
            graph = graph._replace(edge_index=graph.edge_index.flip(0))
        return self.layer(x, *graph, x0, edge_mask=self._mask())

    def _mask(self) -> Tensor | None:
        """An explainer's mask, which scales each edge's message as in PyG's own layers."""
        if not self.explain:
            return None
        if self._edge_mask is None:
            raise ValueError("the layer is set to explain, but has no edge mask; set one with set_masks")
        return self._edge_mask.sigmoid() if self._apply_sigmoid else self._edge_mask

    def register_message_forward_hook(self, hook: Callable[..., Any]) -> RemovableHandle:
        """Refused, as is every hook on the steps of message passing, since it would never run."""
        # That explainer's hook only collects attention, and ignores a layer that has none.
        if getattr(hook, "__module__", None) != AttentionExplainer.__module__:
            self._refuse_hook(hook)
        return super().register_message_forward_hook(hook)

    def _refuse_hook(self, hook: Callable[..., Any]) -> NoReturn:
        raise ValueError(_NO_HOOKS)

    register_message_forward_pre_hook = _refuse_hook
    register_propagate_forward_pre_hook = register_propagate_forward_hook = _refuse_hook
    register_aggregate_forward_pre_hook = register_aggregate_forward_hook = _refuse_hook
    register_message_and_aggregate_forward_pre_hook = _refuse_hook
    register_message_and_aggregate_forward_hook = _refuse_hook

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "explain_message":
            raise ValueError(_NO_OWN_MESSAGES)
        super().__setattr__(name, value)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.layer.extra_repr()})"


class _Layer(EquilibriumGraphConv):
    """The layer, with an edge mask among its arguments, and with parameters that suit a GCN's training.

    Adam moves every parameter by about its rate. At the usual 0.01, that would wear away the diagonal of
    ``W`` within a few steps, and a step in ``B`` would move a long channel 25 times as far as a short one.
    So ``raw_A`` and ``raw_W`` are stored larger, and ``B`` and ``b`` count ``input_scale`` times.
    """

    _raw_scale = 100.0
    input_scale: Tensor

    @torch.no_grad()
    def reset_parameters(self) -> None:
        super().reset_parameters()
        self.register_buffer("input_scale", 4 * self._initial_leaks()[:, 0].to(self.B.dtype))
        self.B.div_(self.input_scale[:, None])

    def _initial_leaks(self) -> Tensor:
        leaks = super()._initial_leaks()
        # With no activation, the channels are usually a model's outputs. A long one would average a class's
        # score over a whole component of the graph, so these all start short.
        return torch.full_like(leaks, self._short_leak) if isinstance(self._activation, Identity) else leaks

    def inject(self, u: Tensor) -> Injection:
        bias = None if self.b is None else self.b * self.input_scale
        return Injection(torch.nn.functional.linear, u, self.B * self.input_scale[:, None], bias)

    def forward(  # type: ignore[override]
        self,
        u: Tensor,
        edge_index: Tensor,
        edge_weight: Tensor | None = None,
        edge_attr: Tensor | None = None,
        batch: Tensor | None = None,
        x0: Tensor | None = None,
        edge_mask: Tensor | None = None,
    ) -> Tensor:
        if edge_mask is not None:
            if edge_mask.shape != edge_index.shape[1:]:
                raise ValueError(
                    f"the edge mask must have shape ({edge_index.shape[1]},); got {tuple(edge_mask.shape)}"
                )
            if has_values(edge_mask) and not (unwrapped(edge_mask).abs() <= 1).all():
                raise ValueError("an edge mask must lie in [-1, 1], or the equilibrium need not exist")
            # A plain tensor is needed, since explainers also register their mask as a parameter.
            edge_mask = edge_mask.to(torch.promote_types(u.dtype, torch.float32), copy=True)
        graph = {"edge_index": edge_index, "edge_weight": edge_weight, "edge_attr": edge_attr, "batch": batch}
        return self._call(u, x0, {**graph, "edge_mask": edge_mask})


class _LazyLayer(LazyModuleMixin, _Layer):
    """It gets the width of ``B`` from its first input or from a state dict, and is then a ``_Layer``."""

    cls_to_become = _Layer

    def __init__(self, in_channels: int, *arguments: Any, **options: Any) -> None:
        super().__init__(1, *arguments, **options)
        like_B: Any = {"device": self.B.device, "dtype": self.B.dtype}
        self.in_channels = in_channels
        self.B = cast(Parameter, UninitializedParameter(**like_B))

    def reset_parameters(self) -> None:
        if not is_lazy(self.B):
            super().reset_parameters()

    def initialize_parameters(self, u: Tensor, *arguments: Any, **options: Any) -> None:
        if is_lazy(self.B):
            self.B.materialize((self.out_channels, u.shape[-1]))
            self.reset_parameters()
        self.in_channels = self.B.shape[1]

    def _save_to_state_dict(self, destination: dict[str, Any], prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        destination[f"{prefix}_extra_state"] = self.get_extra_state()  # PyTorch's lazy modules leave it out.


def _check_third_argument(name: str, values: Tensor, by_name: Tensor | None, x: Tensor) -> None:
    if by_name is not None:
        raise TypeError(f"{name} is given twice: by name, and as the third argument")
    if not values.is_floating_point() and values.shape == x.shape[:1]:
        raise TypeError(
            f"the third argument is {name}, and this one has an integer for each node, as a batch does. Pass "
            f"batch=batch by name; or if it is {name}, convert it to floats"
        )
    if name == "edge_weight" and values.dim() == 2 and values.shape[1] != 1:
        raise ValueError(f"to take these edge attributes, build the layer with edge_dim={values.shape[1]}")


def _as_edge_list(graph: GraphInput, x: Tensor) -> GraphInput:
    """The graph as the core layer takes it. Values that are given beside a matrix go with its entries."""
    edges, weight, attr, batch = graph
    if isinstance(edges, SparseTensor):
        edges = edges.to_torch_sparse_csr_tensor()
    if isinstance(edges, Tensor) and edges.layout != torch.strided:
        if edges.layout in (torch.sparse_bsr, torch.sparse_bsc):
            raise ValueError(
                "the zeros of a block-sparse adjacency would count as edges; pass it in CSR form"
            )
        edges, own_weight, own_attr, _ = from_adjacency(GraphInput(edges, None, None, None), x.shape[0])
        weight = own_weight if weight is None else weight
        attr = own_attr if attr is None else attr
    if isinstance(weight, Tensor) and weight.dim() == 2 and weight.shape[1] == 1:
        weight = weight[:, 0]
    return GraphInput(edges, weight, attr, batch)


# PyG's explainers count one hop for each layer, and a layer has no way to tell them otherwise. So two of
# their methods are wrapped. For a model with no EquilibriumConv, both do just what they did.

_masks_within_hops = ExplainerAlgorithm._get_hard_masks
_explain = Explainer.__call__


def _has_equilibrium(model: nn.Module) -> bool:
    return any(isinstance(module, EquilibriumConv) for module in model.modules())


def _masks_within_reach(model: nn.Module, node_index: Any, edge_index: Tensor, num_nodes: int) -> Any:
    """Which nodes and edges can affect the nodes ``node_index``. An explainer sets all others to zero."""
    if node_index is None or not _has_equilibrium(model):
        return _masks_within_hops(model, node_index, edge_index, num_nodes)
    reached = edge_index.new_zeros(num_nodes, dtype=torch.bool)
    if any(isinstance(module, nn.ModuleDict) and _has_equilibrium(module) for module in model.modules()):
        # A heterogeneous model is asked about one type of edge at a time, but a path may mix the types.
        return ~reached, edge_index.new_ones(edge_index.shape[1], dtype=torch.bool)
    flows = {module.flow for module in model.modules() if isinstance(module, MessagePassing)}
    directions = [edge_index if flow == "source_to_target" else edge_index.flip(0) for flow in flows]
    sources, targets = torch.cat(directions, 1)
    reached[node_index] = True
    while (leads_in := reached[targets] & ~reached[sources]).any():
        reached[sources[leads_in]] = True
    return reached, reached[targets].view(len(flows), -1).any(0)


@functools.wraps(_explain)
def _explain_or_refuse(explainer: Explainer, *arguments: Any, **options: Any) -> Any:
    """Refuse an algorithm before it has frozen the model's parameters or changed its other layers."""
    if _has_equilibrium(explainer.model):
        if isinstance(explainer.algorithm, GraphMaskExplainer):
            raise ValueError(_NO_OWN_MESSAGES)
        # This class is known by its name, since importing it gives a warning.
        is_pgm = any(kind.__name__ == "PGMExplainer" for kind in type(explainer.algorithm).__mro__)
        if is_pgm and explainer.model_config.task_level.value == "node":
            raise ValueError(
                "PGMExplainer looks one hop far for each layer, but an EquilibriumConv reaches any number of "
                f"hops. {_OTHER_EXPLAINERS}"
            )
    return _explain(explainer, *arguments, **options)


ExplainerAlgorithm._get_hard_masks = staticmethod(_masks_within_reach)
Explainer.__call__ = _explain_or_refuse
