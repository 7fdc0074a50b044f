"""The model for whole graphs."""

from collections.abc import Sequence

from torch import Tensor

from torch_nemo.training.best_epoch import Monitor
from torch_nemo.training.learner import Learner
from torch_nemo.training.networks.building import LayerConfig, complete
from torch_nemo.training.networks.graph import GraphNetwork
from torch_nemo.training.readers.graphs.labelled import LabelledGraph

_POOL: LayerConfig = {"type": "pool", "aggr": ("mean", "max", "sum")}


class WholeGraphModel(Learner):
    """Layers on the nodes, a pool over each graph, and a linear head.

    Args:
        layers: The hidden layers, each with a ``type`` and that type's keys. A missing pool is added.
        lr: The peak learning rate.
        weight_decay: AdamW's weight decay.
        label_smoothing: The share of each label that is spread over all classes in training.
        monitor: The validation figure that picks the epoch to keep. A regression goes by its loss.

    The other arguments are those of ``NodeModel``.
    """

    task_name = "graphs"
    data_facts = ("features", "classes", "mean", "std", "edge_mean", "edge_std", "target_scale")
    fixed_facts = (("features", "the number of features"), ("classes", "the number of classes"))

    def __init__(
        self,
        features: int,
        classes: int,
        mean: Sequence[float],
        std: Sequence[float],
        edge_mean: Sequence[float] | None = None,
        edge_std: Sequence[float] | None = None,
        target_scale: Sequence[float] | None = None,
        layers: list[LayerConfig] = [{"type": "graph", "width": 32, "gamma": 0.9}],  # noqa: B006 (never mutated)
        lr: float = 1e-2,
        weight_decay: float = 0.0,
        label_smoothing: float = 0.0,
        monitor: Monitor = "loss",
    ) -> None:
        super().__init__()
        layers = complete(layers if any(keys.get("type") == "pool" for keys in layers) else [*layers, _POOL])
        self.save_hyperparameters()
        self.check_shared_options()
        self.network = GraphNetwork(self.hparams)

    def outputs_and_targets(self, graphs: LabelledGraph) -> tuple[Tensor, Tensor]:
        return self.network.run(graphs.features, graphs.structure, {})[0], graphs.labels
