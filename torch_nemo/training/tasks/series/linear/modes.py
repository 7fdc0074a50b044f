"""A stable linear model of one target, as a sum of modes, and its fit by output error.

A mode with the rate ``s`` steps as an oscillating unit does: ``q ← e^(s dt) q + (1 − |e^(s dt)|) r · u``.
The model's output is the sum of the real parts of all ``q``, and an affine function of the inputs ``u``.
"""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack
from scipy.optimize import least_squares

#: No mode is faster than this time constant, in steps. Faster ones would be too alike for float32.
_SHORTEST_TAU = 0.3
#: Nor is one slower than so many lengths of the record: usually, and in a system that integrates.
_LONGEST_TAU = 2
_INTEGRATING_TAU = 30
_MOST_EVALUATIONS = 15
#: The least penalty on the weights, for each row. It keeps their terms from cancelling in float32.
_LEAST_RIDGE = 1e-9


class Stretch(NamedTuple):
    """Rows in the order of time, standardised and in float64."""

    #: ``(length, features)``.
    inputs: np.ndarray
    #: ``(length,)``, with NaN where nothing was measured.
    target: np.ndarray
    dt: np.ndarray

    def part(self, first: int, stop: int | None = None) -> "Stretch":
        return Stretch(*(values[first:stop] for values in self))


class Modes(NamedTuple):
    #: ``(modes,)``: each is ``−1/τ + iω``.
    rates: np.ndarray
    #: ``(modes, features)``. They are real for a mode that does not ring.
    residues: np.ndarray
    #: The weights of the inputs that act at once, and then the bias.
    direct: np.ndarray

    @property
    def order(self) -> int:
        return len(self.rates) + int(rings(self.rates).sum())

    def states(self, stretch: Stretch, start: np.ndarray | float = 0.0) -> np.ndarray:
        """``(length, modes)``: each mode's state after each row."""
        driven = [
            _filtered(rate, stretch.dt, _gain(rate, stretch.dt) * (stretch.inputs @ residue))
            for rate, residue in zip(self.rates, self.residues, strict=True)
        ]
        return np.stack(driven, 1) + start * fading(self.rates, stretch.dt)

    def outputs(self, stretch: Stretch, start: np.ndarray | float = 0.0) -> np.ndarray:
        return self.states(stretch, start).real.sum(1) + stretch.inputs @ self.direct[:-1] + self.direct[-1]


class Prior(NamedTuple):
    """What a fit expects of the system."""

    #: The ridge penalty on the squares of the weights.
    penalty: float
    #: Whether slow modes may be far slower than the record, and have the large weights that they then need.
    integrates: bool = False


class Fit(NamedTuple):
    modes: Modes
    #: ``(stretches, modes)``: the state before each stretch's first row.
    starts: np.ndarray
    #: The errors in the measured rows, one stretch after another.
    errors: np.ndarray


def rings(rates: np.ndarray) -> np.ndarray:
    """Which modes stand for a pair of complex poles. Each of those counts twice toward the order."""
    return (rates.imag > 0) & (rates.imag < np.pi)


def fading(rates: np.ndarray, dt: np.ndarray) -> np.ndarray:
    """``(length, modes)``: what is left of a start of 1."""
    exponents = dt.cumsum()[:, None] * rates
    return np.exp(exponents, where=exponents.real > -40, out=np.zeros_like(exponents))


def arx_rates(stretches: Sequence[Stretch], order: int) -> np.ndarray:
    """The poles of the least-squares ARX model, made stable. It takes the steps to be even."""
    rows = []
    for inputs, target, _ in stretches:
        known = np.flatnonzero(~np.isnan(target))
        if len(target) > order:
            filled = np.interp(np.arange(len(target)), known, target[known])
            lagged = np.lib.stride_tricks.sliding_window_view(np.c_[filled, inputs], order + 1, axis=0)
            rows.append(lagged[..., ::-1].reshape(len(lagged), -1))
    table = np.concatenate(rows or [np.zeros((1, order + 1))])
    table -= table.mean(0)
    weights = ridge_solve(table[:, 1:], table[:, 0], 1e-12 * len(table))
    poles = np.roots([1, *-weights[:order]]).astype(complex)
    poles = poles[poles.imag >= 0]
    decays = np.abs(np.log(np.abs(poles).clip(1e-9)))  # An unstable pole is mirrored.
    return -decays.clip(1e-12, 1 / _SHORTEST_TAU) + 1j * np.abs(np.angle(poles))


def fit_residues(stretches: Sequence[Stretch], rates: np.ndarray, prior: Prior) -> Fit:
    """The model with these rates, or the nearest allowed, whose simulation is closest to the target."""
    decays = (-rates.real).clip(*_decay_range(stretches, prior))
    return _Regression(stretches, -decays + 1j * rates.imag, prior).fit


def refined(stretches: Sequence[Stretch], rates: np.ndarray, prior: Prior) -> np.ndarray:
    """Rates near these with less error. For each trial, the residues are solved for (variable projection)."""
    count, ringing = len(rates), rings(rates)

    @lru_cache(1)
    def regression(*unknowns: float) -> _Regression:
        frequencies = rates.imag.copy()
        frequencies[ringing] = unknowns[count:]
        return _Regression(stretches, -np.exp(unknowns[:count]) + 1j * frequencies, prior)

    sizes = count, ringing.sum()
    least, most = np.log(_decay_range(stretches, prior))
    bounds = np.repeat([least, 1e-6], sizes), np.repeat([most, np.pi - 1e-6], sizes)
    found = least_squares(
        lambda unknowns: regression(*unknowns).residuals,
        np.r_[np.log(-rates.real), rates.imag[ringing]].clip(*bounds),
        lambda unknowns: regression(*unknowns).jacobian(),
        bounds,
        x_scale=np.r_[np.ones(count), (-rates.real[ringing]).clip(np.exp(least))],
        ftol=1e-4,
        gtol=1e-14,
        max_nfev=_MOST_EVALUATIONS,
    )
    return regression(*found.x).fit.modes.rates


class _Regression:
    """For fixed rates, the output is linear in the residues, the direct weights and the starts.

    The starts are projected out stretch by stretch, so the system's size does not grow with their number.
    """

    def __init__(self, stretches: Sequence[Stretch], rates: np.ndarray, prior: Prior) -> None:
        self._stretches = stretches
        self._ringing = rings(rates)
        taus = np.maximum(-1 / rates.real, 1) if prior.integrates else np.ones(len(rates))
        start_units = np.maximum(taus / _duration(stretches), 1)
        #: The ridge takes each mode's residues in these units.
        self._units = np.sqrt(taus * start_units)
        self._fadings = [self._real_columns(start_units * fading(rates, each.dt)) for each in stretches]
        self._penalty = prior.penalty + _LEAST_RIDGE * sum(len(each.dt) for each in stretches)
        tables = [np.c_[self._responses(each, rates), each.target] for each in stretches]
        table, absorbed = self._without_starts(tables)
        self._columns = table[:, :-1]
        weights = ridge_solve(self._columns, table[:, -1], self._penalty)
        errors = self._columns @ weights - table[:, -1]
        features = stretches[0].inputs.shape[1]
        residues = (self._units * self._complex(weights[: -features - 1].reshape(features, -1))).T
        starts = start_units * self._complex(np.stack([each @ np.r_[-weights, 1] for each in absorbed]))
        self.fit = Fit(Modes(rates, residues, weights[-features - 1 :]), starts, errors)
        #: The errors, and then the ridge's terms.
        self.residuals = np.r_[errors, np.sqrt(self._penalty) * weights]

    def jacobian(self) -> np.ndarray:
        """Of the residuals, in the decays' logarithms and the frequencies, by Kaufman's approximation."""
        modes, tables = self.fit.modes, []
        for stretch, start in zip(self._stretches, self.fit.starts, strict=True):
            dt, before = stretch.dt, np.r_[start[None], modes.states(stretch, start)[:-1]]
            columns = []
            for rate, state, residue in zip(modes.rates, before.T, modes.residues, strict=True):
                turned = dt * np.exp(rate * dt) * state
                lost_gain = dt * np.exp(rate.real * dt) * (stretch.inputs @ residue)
                columns.append(_filtered(rate, dt, np.c_[rate.real * (turned - lost_gain), 1j * turned]).real)
            by_decay, by_frequency = np.stack(columns, 2).transpose(1, 0, 2)
            tables.append(np.c_[by_decay, by_frequency[:, self._ringing]])
        slopes = self._without_starts(tables)[0]
        explained = ridge_solve(self._columns, slopes, self._penalty)
        return np.r_[slopes - self._columns @ explained, -np.sqrt(self._penalty) * explained]

    def _responses(self, stretch: Stretch, rates: np.ndarray) -> np.ndarray:
        """A column for each real number among the residues and the direct weights."""
        inputs, _, dt = stretch
        states = np.stack([_filtered(rate, dt, _gain(rate, dt)[:, None] * inputs) for rate in rates], 2)
        return np.c_[self._real_columns(self._units * states).reshape(len(dt), -1), inputs, np.ones(len(dt))]

    def _without_starts(self, tables: list[np.ndarray]) -> tuple[np.ndarray, list[np.ndarray]]:
        """What no start explains of the tables' measured rows, and the starts that explain the rest."""
        rests, starts = [], []
        for table, fadings, stretch in zip(tables, self._fadings, self._stretches, strict=True):
            known = ~np.isnan(stretch.target)
            starts.append(ridge_solve(fadings[known], table[known], self._penalty))
            rests.append(table[known] - fadings[known] @ starts[-1])
        return np.concatenate(rests), starts

    def _real_columns(self, states: np.ndarray) -> np.ndarray:
        """The outputs for a factor of 1 on each mode, and then for a factor of i on each that rings."""
        return np.concatenate([states.real, -states.imag[..., self._ringing]], -1)

    def _complex(self, weights: np.ndarray) -> np.ndarray:
        """The factors that these weights of the real columns stand for."""
        factors = weights[..., : len(self._ringing)].astype(complex)
        factors[..., self._ringing] += 1j * weights[..., len(self._ringing) :]
        return factors


def _duration(stretches: Sequence[Stretch]) -> float:
    return max(each.dt.sum() for each in stretches) + 1


def _decay_range(stretches: Sequence[Stretch], prior: Prior) -> tuple[float, float]:
    longest = _INTEGRATING_TAU if prior.integrates else _LONGEST_TAU
    return 1 / (longest * _duration(stretches)), 1 / _SHORTEST_TAU


def _gain(rate: complex, dt: np.ndarray) -> np.ndarray:
    return -np.expm1(rate.real * dt)


def _filtered(rate: complex, dt: np.ndarray, driving: np.ndarray) -> np.ndarray:
    """``q ← e^(rate dt) q + driving`` from zero, for each column. That is a bidiagonal system."""
    bands = np.ones((2, len(dt)), complex, order="F")
    bands[1, :-1] = -np.exp(rate * (1 if (dt == 1).all() else dt[1:]))
    return lapack.ztbtrs(bands, driving.reshape(len(dt), -1), uplo="L", diag="U")[0].reshape(driving.shape)


def ridge_solve(columns: np.ndarray, targets: np.ndarray, penalty: float) -> np.ndarray:
    gram = columns.T @ columns
    return np.linalg.solve(gram + penalty * np.eye(len(gram)), columns.T @ targets)
