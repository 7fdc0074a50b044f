"""Choose a linear model for each target: fit several orders, and compare them on validation rows."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from torch_nemo.training.networks.scaling import Moments
from torch_nemo.training.schema import TargetScale
from torch_nemo.training.tasks.series.linear import modes
from torch_nemo.training.tasks.series.linear.modes import Fit, Modes, Prior, Stretch
from torch_nemo.training.tasks.series.recordings import Recording

_ORDERS = (1, 2, 3, 4, 5, 6, 8, 10, 13, 16, 20, 26, 32)
MOST_ORDER = _ORDERS[-1]
#: The priors that are tried. Their penalties are in units of the errors' variance.
_PRIORS = (Prior(0.1), Prior(30), Prior(0.1, integrates=True))
#: Slow modes can follow a drift by chance, so a model that integrates must do so much better, in logarithm.
_DOUBT_OF_INTEGRATING = 0.3
#: A model's validation error counts this much more, in its logarithm, for each parameter to a row.
_PARSIMONY = 3
#: A start may be further from its guess than the training rows suggest, by this factor.
_CAUTION = 4
_START_ROWS = 50
#: The network, in float32, gains nothing from a smaller error.
_LEAST_ERROR = 1e-5
#: Noise misleads an ARX model of up to this order so far that its poles are always refined.
_LOW_ORDER = 6

# These limits keep the search within about half a minute, whatever the record.
_MOST_ROWS = 30_000
_MOST_STRETCHES = 100
_MOST_STATES = 128
#: Each stretch costs as much time as so many further rows.
_ROWS_FOR_A_STRETCH = 300
#: The entries of a regression's matrix, over all targets: for any fit, and for one whose rates are refined.
_MOST_ENTRIES = 4e6
_MOST_REFINED_ENTRIES = 3e5


class LinearModel(NamedTuple):
    """A fitted model, and what is known of its state. A state here has the real parts, then the imaginary."""

    modes: Modes
    #: ``(2, size)``: the usual state is the first row times the target, plus the second.
    guess: np.ndarray
    #: ``(order, size)``: the independent ways in which the state differs from that guess.
    spread: np.ndarray
    #: The root-mean-square error in training.
    error: float

    def errors(self, stretch: Stretch) -> np.ndarray:
        """Those of the later rows, where the first ones set the start as they do for the network."""
        given = min(len(stretch.dt) // 4, _START_ROWS)
        known = np.flatnonzero(~np.isnan(stretch.target))
        early = known[known < given]
        fading = modes.fading(self.modes.rates, stretch.dt)
        effects = np.c_[fading.real, -fading.imag]
        guess = np.array([stretch.target[early[0]] if len(early) else 0, 1]) @ self.guess
        errors = stretch.target - self.modes.outputs(stretch) - effects @ guess
        slopes = effects @ self.spread.T
        errors -= slopes @ modes.ridge_solve(slopes[early], errors[early], max(self.error, 1e-3) ** 2)
        return errors[known[known >= given]]


class _Scored(NamedTuple):
    #: Lower is better.
    score: float
    model: LinearModel


def _least(candidates: Iterable[_Scored]) -> _Scored:
    return min(candidates, key=lambda candidate: candidate.score)


class Search:
    """The candidates for one of so many ``targets``. Each order is fitted when it is first needed."""

    def __init__(self, train: list[Stretch], val: list[Stretch], targets: int) -> None:
        if not val:  # The last fifth of the training rows chooses the order.
            cuts = [len(each.dt) * 4 // 5 for each in train]
            val = _measured([each.part(cut) for each, cut in zip(train, cuts, strict=True)])
            train = _measured([each.part(0, cut) for each, cut in zip(train, cuts, strict=True)]) or train
        self._train = _thinned(train, max(_MOST_ROWS // targets, 3000))
        self._val = _thinned(val, max(_MOST_ROWS // targets, 3000))
        self._targets = targets
        self._measurements = sum((~np.isnan(each.target)).sum() for each in self._train)
        #: For each order that has been fitted, its best model.
        self._best: dict[int, _Scored] = {}

    def best(self, highest_order: int) -> LinearModel:
        orders = [1, *(order for order in _ORDERS[1:] if order <= highest_order and self._can_afford(order))]
        for order in orders:
            if order not in self._best:
                self._best[order] = self._fit(order)
        return _least(self._best[order] for order in orders).model

    def _parameters(self, order: int) -> int:
        return (order + 1) * (self._train[0].inputs.shape[1] + 1)

    def _entries(self, order: int) -> int:
        rows = sum(len(each.dt) + _ROWS_FOR_A_STRETCH for each in self._train)
        return self._parameters(order) * self._targets * rows

    def _can_afford(self, order: int) -> bool:
        is_determined = 3 * (self._parameters(order) + order) <= self._measurements
        return (
            is_determined and self._entries(order) <= _MOST_ENTRIES and order * self._targets <= _MOST_STATES
        )

    def _fit(self, order: int) -> _Scored:
        """Take the poles of an ARX model. If that is promising, also try those that simulate best."""
        rates = modes.arx_rates(self._train, order)
        variance = np.mean(modes.fit_residues(self._train, rates, Prior(1e-3, integrates=True)).errors ** 2)
        priors = [prior._replace(penalty=variance * prior.penalty) for prior in _PRIORS]
        found = [self._scored(rates, prior) for prior in priors]
        leader = _least([*self._best.values(), *found]).model
        is_promising = order <= _LOW_ORDER or leader.modes.order == order
        if is_promising and self._entries(order) <= _MOST_REFINED_ENTRIES:
            found += [self._scored(modes.refined(self._train, rates, each), each) for each in priors]
        return _least(found)

    def _scored(self, rates: np.ndarray, prior: Prior) -> _Scored:
        model = _with_start(modes.fit_residues(self._train, rates, prior), self._train)
        errors = np.concatenate([[], *map(model.errors, self._val)])
        error = np.sqrt(np.mean(errors**2)) if len(errors) else model.error
        share = self._parameters(model.modes.order) / self._measurements
        doubt = _PARSIMONY * share + _DOUBT_OF_INTEGRATING * prior.integrates
        return _Scored(np.log(error + _LEAST_ERROR) + doubt, model)


def searches(
    train: Sequence[Recording], val: Sequence[Recording], moments: Moments, scale: TargetScale
) -> list[Search]:
    """One for each target, on the values as the network standardises them."""

    def standardised(recordings: Sequence[Recording]) -> list[Stretch]:
        return [
            Stretch(
                (each.inputs.double().numpy() - moments.mean) / moments.std,
                (each.targets.double().numpy() - scale.mean) / scale.std,
                each.dt.double().numpy(),
            )
            for each in recordings
        ]

    def of_target(stretches: list[Stretch], index: int) -> list[Stretch]:
        return _measured([each._replace(target=each.target[:, index]) for each in stretches])

    stages, count = (standardised(train), standardised(val)), len(scale.mean)
    return [Search(of_target(stages[0], k), of_target(stages[1], k), count) for k in range(count)]


def _with_start(fit: Fit, train: list[Stretch]) -> LinearModel:
    """The states that the model passes through in training tell where a new recording may start."""
    pairs = zip(train, fit.starts, strict=True)
    before = [np.r_[[start], fit.modes.states(each, start)[:-1]] for each, start in pairs]
    target = np.concatenate([each.target for each in train])
    known = ~np.isnan(target)
    states = np.concatenate(before)[known]
    states = np.c_[states.real, states.imag]
    columns = np.c_[target[known], np.ones(len(states))]
    guess = modes.ridge_solve(columns, states, 1e-9)
    rest = states - columns @ guess
    variances, directions = np.linalg.eigh(rest.T @ rest / len(rest))
    spread = (_CAUTION * np.sqrt(variances.clip(0)) * directions).T[-fit.modes.order :]
    return LinearModel(fit.modes, guess, spread, float(np.sqrt(np.mean(fit.errors**2))))


def _measured(stretches: list[Stretch]) -> list[Stretch]:
    return [each for each in stretches if not np.isnan(each.target).all()]


def _thinned(stretches: list[Stretch], most_rows: int) -> list[Stretch]:
    """About so many rows at most, in long pieces from all over the record."""
    if sum(len(each.dt) for each in stretches) > most_rows:
        length = max(most_rows // 6, 1500)
        cut = [
            each.part(first, first + length) for each in stretches for first in range(0, len(each.dt), length)
        ]
        stretches = _measured(cut)
    share = most_rows / max(sum(len(each.dt) for each in stretches), 1)
    count = min(len(stretches), _MOST_STRETCHES, round(share * len(stretches)))
    return [stretches[k] for k in np.linspace(0, len(stretches) - 1, count).round().astype(int)]
