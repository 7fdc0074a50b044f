"""The models that one would try first on a record: ARX, output error, and a polynomial NARX.

Each is simulated on its own past outputs, after the same first rows that set our network's start.
Its order is the one that simulates the validation rows best.
"""

import itertools
from collections.abc import Callable, Iterable
from functools import partial

import numpy as np
from scipy.optimize import least_squares
from scipy.signal import lfilter, lfiltic

#: Standardised inputs ``(rows, features)`` and outputs ``(rows,)``.
Part = tuple[np.ndarray, np.ndarray]
#: From the inputs and the first outputs to the later outputs.
Model = Callable[[np.ndarray, np.ndarray], np.ndarray]

_ORDERS = (1, 2, 3, 4, 5, 6, 8, 10, 13, 16, 20)
#: A simulation that runs away is held this many deviations from the mean.
_LIMIT = 10


def errors(model: Model, parts: list[Part]) -> np.ndarray:
    found = []
    for u, y in parts:
        first = _first(y)
        found.append(np.nan_to_num(model(u, first), nan=_LIMIT).clip(-_LIMIT, _LIMIT) - y[len(first) :])
    return np.concatenate(found)


def best(models: Iterable[Model], val: list[Part]) -> Model:
    return min(models, key=lambda model: np.mean(errors(model, val) ** 2))


def arx_models(train: list[Part]) -> Iterable[Model]:
    return (partial(_simulate_linear, order, weights) for order, weights in _arx_weights(train))


def output_error_models(train: list[Part]) -> Iterable[Model]:
    """Each ARX model, refined until it simulates the training rows best."""
    for order, start in _arx_weights(train):
        yield partial(_simulate_linear, order, _refined(order, start, train))


def narx_models(train: list[Part]) -> Iterable[Model]:
    for order, degree in itertools.product((1, 2, 3, 4, 6), (2, 3)):
        rows, y = _regressors(train, order)
        terms = np.array(list(itertools.combinations_with_replacement(range(rows.shape[1]), degree)))
        if len(terms) <= min(len(y), 500):
            columns = np.stack([rows[:, term].prod(1) for term in terms], 1)
            gram, moments = columns.T @ columns, columns.T @ y
            for ridge in (1e-8, 1e-5, 1e-3, 1e-2):
                weights = np.linalg.solve(gram + ridge * len(y) * np.eye(len(gram)), moments)
                yield partial(_simulate_polynomial, order, terms, weights)


def _lagged(values: np.ndarray, lags: Iterable[int]) -> np.ndarray:
    """Before the first row, the values are held."""
    return np.column_stack([values[(np.arange(len(values)) - lag).clip(0)] for lag in lags])


def _driving(u: np.ndarray, order: int) -> np.ndarray:
    return np.c_[_lagged(u, range(order + 1)), np.ones(len(u))]


def _regressors(parts: list[Part], order: int) -> Part:
    rows = [np.c_[_lagged(y, range(1, order + 1)), _driving(u, order)][order:] for u, y in parts]
    return np.concatenate(rows), np.concatenate([y[order:] for _, y in parts])


def _arx_weights(train: list[Part]) -> Iterable[tuple[int, np.ndarray]]:
    for order in _ORDERS:
        rows, y = _regressors(train, order)
        if len(y) > 2 * rows.shape[1]:
            yield order, np.linalg.lstsq(rows, y, rcond=None)[0]


def _refined(order: int, start: np.ndarray, train: list[Part]) -> np.ndarray:
    def slopes(weights: np.ndarray) -> np.ndarray:
        """The regressors of the simulated outputs, filtered by the model's own poles."""
        found = []
        for u, y in train:
            first = _first(y)
            simulated = np.r_[first, _simulate_linear(order, weights, u, first)]
            rows = np.c_[_lagged(simulated, range(1, order + 1)), _driving(u, order)][len(first) :]
            found.append(lfilter([1], np.r_[1, -weights[:order]], rows, axis=0))
        return np.nan_to_num(np.concatenate(found)).clip(-1e9, 1e9)

    def residuals(weights: np.ndarray) -> np.ndarray:
        return errors(partial(_simulate_linear, order, weights), train)

    return least_squares(residuals, start, slopes, x_scale="jac", max_nfev=40).x


def _first(y: np.ndarray) -> np.ndarray:
    """The outputs that are given, and not scored."""
    return y[: min(len(y) // 4, 50)]


def _latest(first: np.ndarray, order: int) -> np.ndarray:
    return first[(len(first) - 1 - np.arange(order)).clip(0)]


def _simulate_linear(order: int, weights: np.ndarray, u: np.ndarray, first: np.ndarray) -> np.ndarray:
    denominator = np.r_[1, -weights[:order]]
    driving = _driving(u, order)[len(first) :] @ weights[order:]
    return lfilter([1], denominator, driving, zi=lfiltic([1], denominator, _latest(first, order)))[0]


def _simulate_polynomial(
    order: int, terms: np.ndarray, weights: np.ndarray, u: np.ndarray, first: np.ndarray
) -> np.ndarray:
    past, outputs = _latest(first, order), []
    for driving in _driving(u, order)[len(first) :]:
        outputs.append(min(max(np.concatenate([past, driving])[terms].prod(1) @ weights, -_LIMIT), _LIMIT))
        past = np.concatenate([outputs[-1:], past[:-1]])
    return np.array(outputs)
