"""Choose a rival's settings on validation data, one setting at a time."""

import math
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

from series.runs import Setting, validation_error

#: The sizes of each kind of network. The search starts from the first.
SIZES = {
    "A = 0": [(8, 0), (4, 0), (12, 0), (16, 0), (24, 0)],
    "LSTM": [(16, 1), (8, 1), (32, 1), (16, 2), (32, 2)],
    "GRU": [(16, 1), (8, 1), (32, 1), (16, 2), (32, 2)],
    "REN": [(12, 24), (4, 8), (8, 16), (8, 48), (20, 24)],
}
_RATES = [1e-2, 3e-3, 2e-2, 4e-2]
#: None is the config's own value. Shorter windows give more steps to a network that is slow for each row.
_WINDOWS = [None, (256, 4), (128, 8)]
_WEIGHT_DECAYS = [None, 0.03, 0.5]
_PASSES, _FINALISTS = 2, 3

#: The validation error of a setting.
Error = Callable[[Setting], float]


class Budget(NamedTuple):
    """The CPU seconds of each trial, and of each finalist's second trial."""

    trial: float
    finalist: float


def tune(config: dict[str, Any], kind: str, budget: Budget, seconds: float) -> Setting:
    """The best setting for a training of ``seconds``.

    If a finalist's trial is longer than that, validation chooses between the budget's two lengths.
    """

    @cache
    def error(setting: Setting) -> float:
        found = validation_error(config, setting)
        print(f"{setting}: {found:.4g}", flush=True)
        return math.inf if math.isnan(found) else found

    best, finalists = _short_trials(kind, budget, error)
    if budget.finalist >= seconds:
        return _raise_rate(min([best, *finalists], key=error), error)
    return at_full_length(_raise_rate(min(finalists, key=error), error)._replace(seconds=seconds), error)


def _short_trials(kind: str, budget: Budget, error: Error) -> tuple[Setting, list[Setting]]:
    """Vary each setting around the best so far, twice over. Returns the best, and the finalists."""
    choices = {"windows": _WINDOWS, "lr": _RATES, "size": SIZES[kind], "weight_decay": _WEIGHT_DECAYS}
    best = Setting(kind, seconds=budget.trial, **{name: values[0] for name, values in choices.items()})
    tried: dict[Setting, float] = {}
    for name, values in list(choices.items()) * _PASSES:
        tried |= {setting: error(setting) for setting in (best._replace(**{name: value}) for value in values)}
        best = min(tried, key=error)
    return best, [one._replace(seconds=budget.finalist) for one in sorted(tried, key=error)[:_FINALISTS]]


def _raise_rate(setting: Setting, error: Error) -> Setting:
    """If the highest rate won, double it for as long as the error falls."""
    while setting.lr is not None and setting.lr >= max(_RATES):
        doubled = setting._replace(lr=2 * setting.lr)
        if error(doubled) >= error(setting):
            break
        setting = doubled
    return setting


def at_full_length(setting: Setting, error: Error) -> Setting:
    """Short trials favour high rates and short windows, so half the rate and the config's windows compete."""
    assert setting.lr is not None
    return min([setting, setting._replace(lr=setting.lr / 2), setting._replace(windows=None)], key=error)
