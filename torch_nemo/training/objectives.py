"""What a model is trained for. An objective owns its loss, its scores and the columns of its predictions."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import cross_entropy

#: The columns of a table of predictions, by their names.
Columns = dict[str, list[Any]]


class Objective(ABC):
    """Outputs have the shape ``(rows, width)``, and there is a target for each row."""

    @abstractmethod
    def loss(self, outputs: Tensor, targets: Tensor) -> Tensor:
        """The mean loss that training minimises."""

    @abstractmethod
    def measure(self, outputs: Tensor, targets: Tensor) -> Tensor:
        """``(rows, *)``: all that :meth:`scores` needs to know of each row."""

    @abstractmethod
    def scores(self, measured: Tensor) -> dict[str, float]:
        """The figures of the rows that were ``measured``. ``loss`` is among them, with no smoothing."""

    @abstractmethod
    def columns(self, outputs: Tensor, names: Sequence[str] | None) -> Columns:
        """What ``predict`` writes. ``names`` are those of the outputs, if they have any."""

    def score(self, outputs: Tensor, targets: Tensor) -> dict[str, float]:
        return self.scores(self.measure(outputs, targets))


@dataclass(frozen=True)
class Classification(Objective):
    """The outputs are logits, and the targets are the numbers of classes."""

    label_smoothing: float = 0.0
    #: Whether the scores include the balanced accuracy, and the AUC where there are two classes.
    detailed: bool = True

    def loss(self, outputs: Tensor, targets: Tensor) -> Tensor:
        return cross_entropy(widened(outputs), targets, label_smoothing=self.label_smoothing)

    def measure(self, outputs: Tensor, targets: Tensor) -> Tensor:
        logits, labels = outputs.detach().cpu().double(), targets.cpu()
        losses, correct = cross_entropy(logits, labels, reduction="none"), logits.argmax(1) == labels
        margins = [logits[:, 1] - logits[:, 0]] if logits.shape[1] == 2 else []
        return torch.stack([losses, correct, labels, *margins], 1)

    def scores(self, measured: Tensor) -> dict[str, float]:
        losses, correct, labels, *margins = measured.unbind(1)
        found, sizes = {"loss": losses.mean(), "accuracy": correct.mean()}, labels.long().bincount()
        if self.detailed:
            found["balanced_accuracy"] = (labels.long().bincount(correct) / sizes)[sizes > 0].mean()
            if margins and sizes.count_nonzero() == 2:
                found["auc"] = _area_under_roc(margins[0], labels == 1)
        return {name: float(value) for name, value in found.items()}

    def columns(self, outputs: Tensor, names: Sequence[str] | None) -> Columns:
        labels = outputs.argmax(1).tolist()
        return {
            "label": [names[label] for label in labels] if names else labels,
            "probability": outputs.softmax(1).amax(1).tolist(),
        }


@dataclass(frozen=True)
class Regression(Objective):
    """The outputs are quantities in the targets' units. The loss is the squared error over the variance."""

    #: The standard deviation of each target in training.
    std: Sequence[float]

    def loss(self, outputs: Tensor, targets: Tensor) -> Tensor:
        errors = _errors(widened(outputs), targets)
        return (errors / errors.new_tensor(self.std)).square().mean()

    def measure(self, outputs: Tensor, targets: Tensor) -> Tensor:
        """The errors. NaN stands for a target that was not measured, so an output of NaN counts as inf."""
        finite = outputs.detach().cpu().double().nan_to_num(math.inf, math.inf, -math.inf)
        return _errors(finite, targets.cpu())

    def scores(self, measured: Tensor) -> dict[str, float]:
        """With several targets, the errors cover them all, and each also has one by its number."""
        each = measured.square().nanmean(0).sqrt().tolist() if len(self.std) > 1 else []
        return {
            "loss": float((measured / measured.new_tensor(self.std)).square().nanmean()),
            "rmse": math.sqrt(measured.square().nanmean()),
            "mae": float(measured.abs().nanmean()),
            **{f"rmse_{number}": error for number, error in enumerate(each, start=1)},
        }

    def columns(self, outputs: Tensor, names: Sequence[str] | None) -> Columns:
        return dict(zip(names or ["prediction"], outputs.T.tolist(), strict=True))


def widened(outputs: Tensor) -> Tensor:
    """The outputs in at least float32, since a sum in half precision keeps two or three digits."""
    return outputs.to(torch.promote_types(outputs.dtype, torch.float32))


def _errors(outputs: Tensor, targets: Tensor) -> Tensor:
    return outputs - targets.to(outputs).view_as(outputs)


def _area_under_roc(margins: Tensor, positive: Tensor) -> Tensor:
    """The chance that a positive outranks a negative. A tie counts a half."""
    negatives, positives = margins[~positive].sort().values, margins[positive]
    below, not_above = (torch.searchsorted(negatives, positives, right=right) for right in (False, True))
    return (below + not_above).double().mean() / (2 * len(negatives))
