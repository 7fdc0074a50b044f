"""Turn the plain data of ``model.layers`` into modules."""

import dataclasses
import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from itertools import chain
from typing import Any

import torch
from torch import nn

from torch_nemo.training.networks.entries import TYPES, Entry, Flow, ResidualEntry, flattening
from torch_nemo.training.networks.own_solvers import SOLVER_KEYS, without_own_solvers

MAX_LAYERS = 100
MAX_PARAMETERS = 500_000_000

#: The keys that may differ from a checkpoint's, since the weights keep their meaning.
ADJUSTABLE = frozenset({*SOLVER_KEYS, "tol", "max_iter", "p"})

# With a list among these types, the parser's `layers+` would append to every key too.
# The dict is a solver's. It is bare for the same reason as in `SolverConfig`.
LayerConfig = dict[str, bool | int | float | str | dict | tuple[str, ...] | None]

_FROM_A_CHECKPOINT = ContextVar("torch_nemo_layers_from_a_checkpoint", default=False)


def complete(layers: Sequence[LayerConfig]) -> list[LayerConfig]:
    """Check the entries and fill in their defaults, so that a saved list outlives a change of default."""
    if len(layers) > MAX_LAYERS:
        raise ValueError(f"model.layers may have at most {MAX_LAYERS} entries, got {len(layers)}")
    completed = []
    for index, entry in enumerate(layers):
        with _blame(index):
            keys = dataclasses.asdict(_parse(entry))
        completed.append({"type": entry["type"], **keys})
    if _FROM_A_CHECKPOINT.get():
        completed, replaced = without_own_solvers(completed)
        for solver in replaced:
            solver.note_replacement()
    return completed


def keys_of(kind: object) -> list[str]:
    """The keys that an entry of this ``type`` takes."""
    return [field.name for field in dataclasses.fields(TYPES[str(kind)])] if str(kind) in TYPES else []


@contextmanager
def layers_from_a_checkpoint() -> Iterator[None]:
    """Let the models that are made meanwhile build no class that their layers name."""
    token = _FROM_A_CHECKPOINT.set(True)
    try:
        yield
    finally:
        _FROM_A_CHECKPOINT.reset(token)


def build_stages(
    layers: Sequence[LayerConfig], flow: Flow, outputs: int, passed_around: int = 0
) -> list[list[nn.Module]]:
    """The modules of each entry, and then those of a linear head.

    The head also takes the ``passed_around`` values that go around the entries.
    """
    with torch.device("meta"):
        size = count_parameters(nn.Sequential(*chain(*_stages(layers, flow, outputs, passed_around))))
    if size > MAX_PARAMETERS:
        raise ValueError(f"model.layers asks for {size:,} parameters; the limit is {MAX_PARAMETERS:,}")
    return _stages(layers, flow, outputs, passed_around)


def count_parameters(module: nn.Module) -> int:
    """How many numbers are trained."""
    return sum(parameter.numel() for parameter in module.parameters() if parameter.requires_grad)


def _stages(
    layers: Sequence[LayerConfig], flow: Flow, outputs: int, passed_around: int
) -> list[list[nn.Module]]:
    stages, flows = [], [flow]
    for index, keys in enumerate(layers):
        with _blame(index):
            entry = _parse(keys)
            if flow.rows not in entry.takes:
                raise ValueError(
                    f"{keys['type']} is for {' or '.join(entry.takes)}, but gets {flow.rows} here"
                )
            if isinstance(entry, ResidualEntry):
                entry.check_fit(flows)
            modules, flow = entry.build(flow)
        stages.append(modules)
        flows.append(flow)
    return [*stages, [*flattening(flow), nn.Linear(math.prod(flow.shape) + passed_around, outputs)]]


@contextmanager
def _blame(index: int) -> Iterator[None]:
    """Name the entry in any error. PyTorch raises a RuntimeError for a size that overflows."""
    try:
        yield
    except (ValueError, TypeError, RuntimeError) as error:
        raise ValueError(f"model.layers[{index}]: {error}") from error


def _parse(entry: Mapping[str, Any]) -> Entry:
    if not isinstance(entry, Mapping):
        raise ValueError(f"expected keys and values, such as {{type: dense, width: 100}}, got {entry!r}")
    keys = dict(entry)
    name = keys.pop("type", None)
    if name not in TYPES:
        raise ValueError(f"type must be one of {', '.join(TYPES)}, got {name!r}")
    fields = {field.name: field for field in dataclasses.fields(TYPES[name])}
    for key in keys:
        if key not in fields:
            raise ValueError(f"unknown key {key!r}; {name} takes {', '.join(fields) or 'no keys'}")
    for key, field in fields.items():
        if field.default is dataclasses.MISSING and key not in keys:
            raise ValueError(f"{name} needs the key {key!r}")
    return TYPES[name](**keys)
