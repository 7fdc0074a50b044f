"""How good the logits of a set of nodes are."""

import torch
from torch import Tensor
from torch.nn.functional import cross_entropy


def scores(logits: Tensor, labels: Tensor) -> dict[str, float]:
    """The loss, accuracy and balanced accuracy; and the AUC if there are two classes, both present."""
    logits, labels = logits.detach().cpu().double(), labels.cpu()
    correct, sizes = (logits.argmax(1) == labels).double(), labels.bincount()
    found = {
        "loss": cross_entropy(logits, labels),
        "accuracy": correct.mean(),
        "balanced_accuracy": (labels.bincount(correct) / sizes)[sizes > 0].mean(),
    }
    if logits.shape[1] == sizes.count_nonzero() == 2:
        found["auc"] = area_under_roc(logits[:, 1] - logits[:, 0], labels == 1)
    return {name: float(value) for name, value in found.items()}


def area_under_roc(margins: Tensor, positive: Tensor) -> Tensor:
    """The chance that a positive outranks a negative. A tie counts a half."""
    negatives, positives = margins[~positive].sort().values, margins[positive]
    below, not_above = (torch.searchsorted(negatives, positives, right=right) for right in (False, True))
    return (below + not_above).double().mean() / (2 * len(negatives))
