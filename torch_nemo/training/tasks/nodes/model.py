"""The model for the nodes of a graph."""

from collections.abc import Sequence
from typing import Any

from lightning.pytorch.trainer.states import TrainerFn
from torch import Tensor

from torch_nemo.training.best_epoch import PROGRESS_KEY, Monitor
from torch_nemo.training.data_module import resumes_on_same_data
from torch_nemo.training.learner import Learner
from torch_nemo.training.networks.building import LayerConfig, complete
from torch_nemo.training.networks.graph import GraphNetwork
from torch_nemo.training.readers.graphs.labelled import LabelledGraph


class NodeModel(Learner):
    """A stack of layers under a linear head, trained on a whole graph with AdamW on a one-cycle schedule.

    >>> NodeModel(5, classes=3).network(torch.ones(4, 5), torch.tensor([[0, 1], [1, 2]])).shape
    torch.Size([4, 3])

    Args:
        features: The number of a node's features.
        classes: The number of classes, or 1 for a quantity.
        layers: The hidden layers, each with a ``type`` and that type's keys.
        lr: The peak learning rate.
        weight_decay: AdamW's weight decay. It shrinks W too, and so shortens the reach.
        label_smoothing: The share of each label that is spread over all classes in training.
        monitor: The validation figure that picks the epoch to keep. A regression goes by its loss.
        warm_start: Whether each training step starts its solves from the equilibria of the step before.
        mean: What is subtracted from each feature. By default the features are used as they are.
        std: What each feature is then divided by.
        edge_mean: The same for each of the edges' attributes. By default the attributes are not used.
        edge_std: What each attribute is then divided by.
        target_scale: For regression, the mean and the standard deviation of the training targets.
    """

    task_name = "nodes"
    data_facts = ("features", "classes", "mean", "std", "edge_mean", "edge_std", "target_scale")
    fixed_facts = (("features", "the number of features"), ("classes", "the number of classes"))

    def __init__(
        self,
        features: int,
        classes: int,
        layers: list[LayerConfig] = [{"type": "graph", "width": 32}],  # noqa: B006 (never mutated)
        lr: float = 1e-2,
        weight_decay: float = 0.0,
        label_smoothing: float = 0.0,
        monitor: Monitor = "accuracy",
        warm_start: bool = True,
        mean: Sequence[float] | None = None,
        std: Sequence[float] | None = None,
        edge_mean: Sequence[float] | None = None,
        edge_std: Sequence[float] | None = None,
        target_scale: Sequence[float] | None = None,
    ) -> None:
        super().__init__()
        layers = complete(layers)
        self.save_hyperparameters()
        self.check_shared_options()
        if any(keys["type"] == "pool" for keys in layers):
            raise ValueError("model.layers has a pool, which is for whole graphs: set data.name to graphs")
        self.network = GraphNetwork(self.hparams)
        self._starts: dict[int, Tensor] = {}

    def forward(
        self,
        x: Tensor,
        edge_index: Tensor,
        batch: Tensor | None = None,
        edge_weight: Tensor | None = None,
        edge_attr: Tensor | None = None,
    ) -> Tensor:
        """The outputs ``(nodes, classes)``."""
        return self.network(x, edge_index, batch, edge_weight, edge_attr)

    def outputs_and_targets(self, graph: LabelledGraph) -> tuple[Tensor, Tensor]:
        """Only training has a warm start, so that the scores are those that the saved network gives."""
        is_warm = self.training and self.hparams["warm_start"]
        starts = {index: start.to(self.device) for index, start in self._starts.items() if is_warm}
        outputs, equilibria = self.network.run(graph.features, graph.structure, starts)
        if is_warm:
            self._starts = equilibria
        return outputs[graph.mask], graph.labels[graph.mask]

    def on_fit_end(self) -> None:
        self._starts = {}

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_save_checkpoint(checkpoint)
        checkpoint.setdefault(PROGRESS_KEY, {})["starts"] = self._starts

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_load_checkpoint(checkpoint)
        is_resuming = self._trainer is not None and self.trainer.state.fn == TrainerFn.FITTING
        if is_resuming and resumes_on_same_data(self.trainer, checkpoint):  # On other data, they may not fit.
            self._starts = checkpoint.get(PROGRESS_KEY, {}).get("starts", {})
