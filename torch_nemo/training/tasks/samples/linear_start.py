"""Fit a penalised linear model to a table: ridge or logistic regression, by the objective."""

from collections.abc import Callable

import torch
from torch import Tensor

#: The weights of the squared norm beside the summed loss, from the strongest on.
_PENALTIES = (300.0, 30.0, 3.0, 0.3, 0.03, 0.003, 0.0003)
#: Above this many rows, one held-out part is enough to choose the penalty.
_FEW_ROWS = 2000
_FOLDS = 4
#: The fit takes no more rows than make this many inputs times outputs, or than ``_FEW_ROWS``.
_MOST_VALUES = 5_000_000
#: Up to this many inputs, a decomposition of their covariance costs less than the steps that it saves.
_FEW_INPUTS = 500

Loss = Callable[[Tensor, Tensor], Tensor]


def fit_linear(inputs: Tensor, targets: Tensor, outputs: int, loss: Loss) -> tuple[Tensor, Tensor]:
    """The weight and the bias, with the penalty that does best in cross-validation.

    ``inputs`` are standardised and in a random order, and ``loss`` is a mean over the rows.
    """
    rows = max(_MOST_VALUES // (inputs.shape[1] * outputs), _FEW_ROWS)
    inputs, targets = inputs[:rows].double(), targets[:rows]
    start = inputs.new_zeros(outputs, inputs.shape[1] + 1)
    fold, errors = torch.arange(len(inputs)) % _FOLDS, torch.zeros(len(_PENALTIES))
    for held_out in range(min(_FOLDS, len(inputs) - 1) if len(inputs) <= _FEW_ROWS else 1):
        kept, weights = fold != held_out, start
        for index, penalty in enumerate(_PENALTIES):
            weights = _minimise(inputs[kept], targets[kept], loss, penalty, weights, steps=30)
            errors[index] += loss(_apply(weights, inputs[~kept]), targets[~kept])
    weights = _minimise(inputs, targets, loss, _PENALTIES[int(errors.argmin())], start, steps=200)
    return weights[:, 1:], weights[:, 0]


def _apply(weights: Tensor, inputs: Tensor) -> Tensor:
    return torch.nn.functional.linear(inputs, weights[:, 1:], weights[:, 0])


def _minimise(
    inputs: Tensor, targets: Tensor, loss: Loss, penalty: float, start: Tensor, steps: int
) -> Tensor:
    """The weights, with the bias as their first column."""
    basis = _preconditioner(inputs, penalty)
    move = torch.zeros_like(start, requires_grad=True)
    optimizer = torch.optim.LBFGS([move], max_iter=steps, history_size=10, line_search_fn="strong_wolfe")

    def current() -> Tensor:
        return start + (move if basis is None else move @ basis)

    def evaluate() -> Tensor:
        optimizer.zero_grad()
        weights = current()
        value = loss(_apply(weights, inputs), targets) + penalty * weights[:, 1:].square().sum() / len(inputs)
        value.backward()
        return value

    optimizer.step(evaluate)
    return current().detach()


def _preconditioner(inputs: Tensor, penalty: float) -> Tensor | None:
    """Directions along which the loss curves alike. Without them, correlated columns stall the search."""
    if inputs.shape[1] > _FEW_INPUTS:
        return None
    with_ones = torch.nn.functional.pad(inputs, (1, 0), value=1.0)
    curvatures, directions = torch.linalg.eigh(with_ones.T @ with_ones)
    return (directions * (len(inputs) / (curvatures.clamp_min(0) + penalty)).sqrt()).T
