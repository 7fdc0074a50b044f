"""The LightningModule that classifies nodes."""

import math
from collections.abc import Mapping
from typing import Any, Literal, NamedTuple, get_args

from lightning.pytorch.trainer.states import TrainerFn
from torch import Tensor
from torch.nn.functional import cross_entropy

from torch_nemo.errors import check_choice
from torch_nemo.training.architecture import LayerConfig, complete
from torch_nemo.training.graphs.labelled import LabelledGraph
from torch_nemo.training.graphs.network import GraphNetwork
from torch_nemo.training.graphs.scores import scores
from torch_nemo.training.learner import Learner, widened

#: A checkpoint's ``state_dict`` is the best epoch's. This key holds what training needs to go on.
PROGRESS_KEY = "torch_nemo_progress"

Monitor = Literal["accuracy", "balanced_accuracy", "auc", "loss", "last"]


class Best(NamedTuple):
    """The best epoch so far, counted from 1, with its validation scores and its weights."""

    epoch: int
    scores: dict[str, float]
    weights: dict[str, Tensor]


class NodeClassifier(Learner):
    """A stack of layers under a linear head, trained on a whole graph with AdamW on a one-cycle schedule.

    >>> NodeClassifier(5, classes=3).network(torch.ones(4, 5), torch.tensor([[0, 1], [1, 2]])).shape
    torch.Size([4, 3])

    Args:
        features: The number of a node's features.
        classes: The number of classes.
        layers: The hidden layers, each a ``type`` (graph, linear, dense, dropout, layer_norm, batch_norm or
            residual) with its keys.
        lr: The peak learning rate.
        weight_decay: AdamW's weight decay. It shrinks W too, and so shortens the reach.
        label_smoothing: The share of each label that is spread over all classes in training.
        monitor: The validation figure that picks the epoch to keep, or last for the last epoch.
        warm_start: Whether each training step starts its solves from the equilibria of the step before.
    """

    task_name = "nodes"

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
    ) -> None:
        super().__init__()
        layers = complete(layers)
        self.save_hyperparameters()
        self.check_shared_options()
        check_choice("model.monitor", monitor, get_args(Monitor))
        if monitor == "auc" and classes != 2:
            raise ValueError(f"model.monitor auc needs two classes, and the data has {classes}")
        self.network = GraphNetwork(layers, features, classes)
        self._starts: dict[int, Tensor] = {}
        self._best: Best | None = None

    @staticmethod
    def data_structure(settings: Mapping[str, Any]) -> dict[str, Any]:
        return {"the number of features": settings["features"], "the number of classes": settings["classes"]}

    @property
    def kept_epoch(self) -> int | None:
        return None if self._best is None else self._best.epoch

    def forward(self, x: Tensor, edge_index: Tensor, batch: Tensor | None = None) -> Tensor:
        """The logits ``(nodes, classes)``."""
        return self.network(x, edge_index, batch)

    def training_step(self, graph: LabelledGraph, batch_idx: int) -> Tensor:
        starts = {index: start.to(self.device) for index, start in self._starts.items()}
        logits, equilibria = self.network.run(graph.features, graph.edge_index, graph.batch, starts)
        if self.hparams["warm_start"]:
            self._starts = equilibria
        logits, labels = widened(logits[graph.mask]), graph.labels[graph.mask]
        loss = cross_entropy(logits, labels, label_smoothing=self.hparams["label_smoothing"])
        accuracy = (logits.argmax(1) == labels).float().mean()
        plain = cross_entropy(logits.detach(), labels)
        self.totals["train"].add(1, train_loss=loss.detach(), train_plain_loss=plain, train_accuracy=accuracy)
        return loss

    def validation_step(self, graph: LabelledGraph, batch_idx: int) -> None:
        found = self._evaluate("val", graph)
        if self.trainer.state.fn == TrainerFn.FITTING and not self.trainer.sanity_checking:
            self._keep_if_best(found)

    def test_step(self, graph: LabelledGraph, batch_idx: int) -> None:
        self._evaluate("test", graph)

    def on_fit_end(self) -> None:
        self._starts = {}
        if self._best is not None:
            self.load_state_dict(self._best.weights)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_save_checkpoint(checkpoint)
        progress: dict[str, Any] = {"weights": checkpoint["state_dict"], "starts": self._starts}
        if self._best is not None:
            checkpoint["state_dict"] = self._best.weights
            progress |= {"best_epoch": self._best.epoch, "best_scores": self._best.scores}
        checkpoint[PROGRESS_KEY] = progress

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_load_checkpoint(checkpoint)
        progress, self._best = checkpoint.get(PROGRESS_KEY), None
        if progress is None:
            return
        if "best_epoch" in progress:
            self._best = Best(progress["best_epoch"], progress["best_scores"], checkpoint["state_dict"])
        if self._trainer is None or self.trainer.state.fn != TrainerFn.FITTING:
            return
        checkpoint["state_dict"] = progress["weights"]
        # On other data, the saved equilibria may not fit, and the saved scores cannot be compared.
        data = self.trainer.datamodule  # type: ignore[attr-defined]
        same_data = data is not None and _same_data(checkpoint.get("datamodule_hyper_parameters", {}), data)
        self._starts = progress["starts"] if same_data and self.hparams["warm_start"] else {}
        if not same_data or self.hparams["monitor"] == "last":
            self._best = None

    def _evaluate(self, stage: str, graph: LabelledGraph) -> dict[str, float]:
        """With no warm start, so that the figures are those that the saved network gives."""
        logits = self(graph.features, graph.edge_index, graph.batch)
        found = scores(logits[graph.mask], graph.labels[graph.mask])
        self.totals[stage].add(1, **{f"{stage}_{name}": value for name, value in found.items()})
        return found

    def _keep_if_best(self, found: dict[str, float]) -> None:
        if self.hparams["monitor"] == "last" or math.isnan(found["loss"]):
            return
        if self._best is None or self._rank(found) > self._rank(self._best.scores):
            weights = {name: tensor.to("cpu", copy=True) for name, tensor in self.state_dict().items()}
            self._best = Best(self.current_epoch + 1, found, weights)

    def _rank(self, found: dict[str, float]) -> tuple[float, float]:
        """Higher is better, and the loss breaks a tie."""
        monitor = self.hparams["monitor"]
        if monitor not in found:
            raise ValueError("model.monitor auc needs both classes among the validation nodes")
        return 0.0 if monitor == "loss" else found[monitor], -found["loss"]


def _same_data(saved: Mapping[str, Any], data: Any) -> bool:
    """Whether a data module trains and validates on what these options gave."""
    free = ("steps_per_epoch", "test_side", "test_mazes")
    return all(saved.get(key) == value for key, value in data.hparams.items() if key not in free)
