"""The network that ``model.layers`` describes on a graph."""

from collections.abc import Mapping
from typing import Any

from torch import Tensor, nn

from torch_nemo.nn import EquilibriumGraphConv
from torch_nemo.nn.graph_input import GraphInput
from torch_nemo.training.networks.building import build_stages
from torch_nemo.training.networks.entries import Flow
from torch_nemo.training.networks.modules import GraphPool, Skip
from torch_nemo.training.networks.scaling import standardising, unstandardising
from torch_nemo.training.schema import TargetScale


class GraphNetwork(nn.Module):
    """Maps the nodes' raw features and a graph to a row of outputs for each node, or for each graph.

    ``stages`` has an ``nn.Sequential`` for each entry of ``layers``, and one for the linear head.

    Args:
        options: The arguments of the model that owns the network.
    """

    def __init__(self, options: Mapping[str, Any]) -> None:
        super().__init__()
        flow = Flow("nodes", (options["features"],), len(options["edge_mean"] or ()) or None)
        stages = build_stages(options["layers"], flow, options["classes"])
        stages[-1] += unstandardising(TargetScale.unpacked(options["target_scale"]))
        self.standardise_nodes = standardising(options["mean"], options["std"])
        self.standardise_edges = standardising(options["edge_mean"], options["edge_std"])
        self.stages = nn.ModuleList(nn.Sequential(*modules) for modules in stages)

    def forward(
        self,
        x: Tensor,
        edge_index: Tensor,
        batch: Tensor | None = None,
        edge_weight: Tensor | None = None,
        edge_attr: Tensor | None = None,
    ) -> Tensor:
        """The outputs. ``edge_index`` lists an undirected edge both ways, as in PyTorch Geometric."""
        return self.run(x, GraphInput(edge_index, edge_weight, edge_attr, batch), {})[0]

    def run(
        self, x: Tensor, graph: GraphInput, starts: dict[int, Tensor]
    ) -> tuple[Tensor, dict[int, Tensor]]:
        """The outputs, and each graph layer's equilibrium by its index, for the next call's ``starts``."""
        x = self.standardise_nodes(x)
        if isinstance(self.standardise_edges, nn.Identity):  # The network was built for no attributes.
            graph = graph._replace(edge_attr=None)
        elif graph.edge_attr is not None:
            graph = graph._replace(edge_attr=self.standardise_edges(graph.edge_attr))
        inputs: list[Tensor] = []
        equilibria = {}
        for index, stage in enumerate(self.stages):
            inputs.append(x)
            for module in stage.children():
                if isinstance(module, EquilibriumGraphConv):
                    x = module(x, *graph, x0=starts.get(index))
                    equilibria[index] = x.detach()
                elif isinstance(module, GraphPool):
                    x = module(x, graph.batch)
                elif isinstance(module, Skip):
                    x = module(x, inputs[index - module.span])
                else:
                    x = module(x)
        return x, equilibria

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A pickle of format 2 has no standardising modules."""
        super().__setstate__(state)
        for name in ("standardise_nodes", "standardise_edges"):
            self._modules.setdefault(name, nn.Identity())
