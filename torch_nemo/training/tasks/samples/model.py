"""The model for images and tables."""

from collections.abc import Sequence
from itertools import chain
from typing import Literal

import torch
from torch import Tensor, nn

from torch_nemo import certify
from torch_nemo.nn.beside import BesideInput
from torch_nemo.training.best_epoch import Monitor
from torch_nemo.training.learner import Learner
from torch_nemo.training.networks.building import LayerConfig, build_stages, complete
from torch_nemo.training.networks.entries import Flow
from torch_nemo.training.networks.scaling import standardising, unstandardising
from torch_nemo.training.objectives import Classification, Objective
from torch_nemo.training.robustness.losses import CERTIFYING, initialise_for_intervals
from torch_nemo.training.robustness.recipe import RobustRecipe
from torch_nemo.training.robustness.sparse_steps import make_steps_sparse
from torch_nemo.training.tasks.samples.data import SampleData
from torch_nemo.training.tasks.samples.linear_start import fit_linear

Batch = tuple[Tensor, Tensor]


class SampleModel(Learner):
    """A stack of layers under a linear head, trained with AdamW on a one-cycle schedule.

    >>> SampleModel([5], classes=3, mean=[0.0], std=[1.0])(torch.ones(2, 5)).shape
    torch.Size([2, 3])

    Args:
        input_shape: The shape of one sample, channels first.
        classes: The number of classes.
        mean: What is subtracted from each channel of the inputs.
        std: What each channel is then divided by.
        layers: The hidden layers, each with a ``type`` and that type's keys.
        lr: The peak learning rate.
        weight_decay: AdamW's weight decay.
        label_smoothing: The share of each label that is spread over all classes in training.
        epsilon: Above 0, train to be certified in this ℓ∞ radius, in the units of the raw inputs.
        epsilon_factor: Training uses this multiple of epsilon.
        ramp_start: The share of the steps after which the training radius starts to rise from 0.
        ramp_end: The share of the steps by which the radius has reached its full value.
        clean_weight: The weight of the ordinary loss at the full radius.
        bounds: The bounds behind the worst-case loss. Linear ones are tighter and slower.
        clip: Whether inputs, and so the boxes around them, lie in [0, 1].
        lipschitz_weight: The weight of a penalty on the network's Lipschitz bound.
        init: Draw the weights as torch.nn does, or so that intervals keep their width.
        attack_steps: Above 0, the ordinary loss is taken after this many steps of a PGD attack.
        box_share: The share of the radius, around the attacked input, that the bounds cover.
        target_scale: For regression, the mean and the standard deviation of the training targets. The
            network then has one output, in the targets' units, and is trained on the squared error.
        monitor: The validation figure that picks the epoch to keep. A table's is loss.
        linear_path: Whether the head sees the inputs too, and starts as a linear model. A table's does.
        sparse_steps: Whether small weights take smaller steps, which keeps interval bounds narrow.
    """

    task_name = "samples"
    data_facts = ("input_shape", "classes", "mean", "std", "target_scale")
    fixed_facts = (("input_shape", "the data's shape"), ("classes", "the number of classes"))
    network: nn.Sequential

    def __init__(
        self,
        input_shape: Sequence[int],
        classes: int,
        mean: Sequence[float],
        std: Sequence[float],
        layers: list[LayerConfig] = [{"type": "dense", "width": 100}],  # noqa: B006 (never mutated)
        lr: float = 1e-2,
        weight_decay: float = 0.01,
        label_smoothing: float = 0.1,
        epsilon: float = 0.0,
        epsilon_factor: float = 1.0,
        ramp_start: float = 0.05,
        ramp_end: float = 0.5,
        clean_weight: float = 0.0,
        bounds: Literal["interval", "linear"] = "interval",
        clip: bool = True,
        lipschitz_weight: float = 0.0,
        init: Literal["torch", "interval"] = "torch",
        attack_steps: int = 0,
        box_share: float = 1.0,
        target_scale: Sequence[float] | None = None,
        monitor: Monitor | None = None,
        linear_path: bool | None = None,
        sparse_steps: bool = False,
    ) -> None:
        super().__init__()
        layers = complete(layers)
        self.save_hyperparameters()
        self.check_shared_options()
        self._recipe.check()
        if linear_path and len(input_shape) > 1:
            raise ValueError(f"model.linear_path is for tables, and this data has the shape {input_shape}")
        around = input_shape[0] if linear_path else 0
        *stages, head = build_stages(layers, Flow("samples", tuple(input_shape)), classes, around)
        hidden = nn.Sequential(*chain(*stages))
        if init == "interval":
            initialise_for_intervals(hidden)
        body = [BesideInput(hidden)] if linear_path else list(hidden)
        self.network = nn.Sequential(standardising(mean, std), *body, *head, *unstandardising(self.scale))

    def forward(self, inputs: Tensor) -> Tensor:
        """The logits ``(N, classes)`` of raw inputs ``(N, *input_shape)``."""
        return self.network(inputs)

    @property
    def objective(self) -> Objective:
        """A classification has only its plain accuracy, unless another figure picks the best epoch."""
        if self.scale:
            return super().objective
        detailed = self.hparams.get("monitor") in ("balanced_accuracy", "auc")
        return Classification(self.hparams["label_smoothing"], detailed)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        optimizer = super().configure_optimizers()
        if self.hparams.get("sparse_steps"):
            make_steps_sparse(optimizer)
        return optimizer

    def start_from(self, data: object) -> None:
        """With a linear path, start as the best linear model, and have that compete with the epochs."""
        if not (self.hparams["linear_path"] and isinstance(data, SampleData)):
            return
        standardise, _, head, *unstandardise = self.network
        assert isinstance(head, nn.Linear)
        inputs, targets = data.splits["train"]
        to_outputs, objective = nn.Sequential(*unstandardise), self.objective
        weight, bias = fit_linear(
            standardise(inputs), targets, head.out_features, lambda y, t: objective.loss(to_outputs(y), t)
        )
        with torch.no_grad():
            head.weight.zero_()[:, -weight.shape[1] :] = weight
            head.bias.copy_(bias)
            inputs, targets = data.splits["val"]
            if len(targets):
                outputs = to_outputs(nn.functional.linear(standardise(inputs).double(), weight, bias))
                self.best_epoch.scores = objective.score(outputs, targets)

    def training_step(self, batch: Batch, batch_idx: int) -> Tensor:
        inputs, labels = self._typed(batch)
        progress = (self.global_step + 1, self.total_steps)
        loss, logits = self._recipe.loss(self.network, self.objective, inputs, labels, progress)
        self.count("train", logits, labels, train_loss=loss.detach() * len(labels))
        return loss

    def evaluate(self, stage: str, batch: Batch | None) -> None:
        if batch is None:
            return
        (inputs, labels), proved = self._typed(batch), {}
        if epsilon := self.hparams["epsilon"]:
            found = certify.certified(
                self.network, inputs, labels, epsilon, self._recipe.range, solver=CERTIFYING
            )
            proved["certified_accuracy" if stage == "test" else "val_certified_accuracy"] = found.sum()
        self.count(stage, self(inputs), labels, **proved)

    @property
    def _recipe(self) -> RobustRecipe:
        return RobustRecipe.from_options(self.hparams)

    def _typed(self, batch: Batch) -> Batch:
        """A user's own loader may give float64 inputs, narrow integers, or a column of labels."""
        inputs, labels = batch
        if inputs.dtype == torch.float64:
            inputs = inputs if self.dtype == torch.float64 else inputs.float()
        return inputs, labels.flatten() if self.scale else labels.flatten().long()
