"""The network that ``model.layers`` describes on a graph."""

from collections.abc import Sequence

from torch import Tensor, nn

from torch_nemo.nn import EquilibriumGraphConv
from torch_nemo.training.architecture import LayerConfig, Skip, build_stages


class GraphNetwork(nn.Module):
    """Maps the nodes' features ``(nodes, features)`` and an ``edge_index`` to logits ``(nodes, classes)``.

    ``stages`` has an ``nn.Sequential`` for each entry of ``layers``, and one for the linear head.
    """

    def __init__(self, layers: Sequence[LayerConfig], features: int, classes: int) -> None:
        super().__init__()
        stages = build_stages(layers, (features,), classes, on_graph=True)
        self.stages = nn.ModuleList(nn.Sequential(*modules) for modules in stages)

    def forward(self, x: Tensor, edge_index: Tensor, batch: Tensor | None = None) -> Tensor:
        """The logits. ``edge_index`` lists an undirected edge both ways, as in PyTorch Geometric."""
        return self.run(x, edge_index, batch, {})[0]

    def run(
        self, x: Tensor, edge_index: Tensor, batch: Tensor | None, starts: dict[int, Tensor]
    ) -> tuple[Tensor, dict[int, Tensor]]:
        """The logits, and each graph layer's equilibrium by its index, for the next call's ``starts``."""
        inputs: list[Tensor] = []
        equilibria = {}
        for index, stage in enumerate(self.stages):
            inputs.append(x)
            for module in stage.children():
                if isinstance(module, EquilibriumGraphConv):
                    x = module(x, edge_index, batch=batch, x0=starts.get(index))
                    equilibria[index] = x.detach()
                elif isinstance(module, Skip):
                    x = module(x, inputs[index - module.span])
                else:
                    x = module(x)
        return x, equilibria
