"""Flags that change a part of ``model.layers``, such as ``--model.layers.0.solver.step uniform``."""

import re
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import yaml
from jsonargparse import Namespace

from torch_nemo.cli.options.files import load_yaml, naming
from torch_nemo.training.networks.building import keys_of
from torch_nemo.training.networks.own_solvers import SOLVER_KEYS

_FLAG = re.compile(r"--(?P<name>model\.layers\.(?P<path>[-\w.]+))=(?P<text>.*)", re.DOTALL)
_ADDRESSED = re.compile(r"--model\.layers\.(all|-?\d+)[.=]")
_WHOLE_LIST = ("--config=", "--model.layers=", "--model.layers+=")

Layers = list[dict[str, Any]]


class Rewritten(NamedTuple):
    flags: list[str]
    #: For each flag that names no entry, where there are several, a line that says which one it changed.
    notes: list[str]


def with_whole_layers(flags: Sequence[str], parse: Callable[[list[str]], Namespace]) -> Rewritten:
    """Replace each such flag by one that gives the whole list."""
    whole: list[str] = []
    notes = []
    layers: Layers | None = None
    for flag in _addressed_last(flags):
        found = _FLAG.fullmatch(flag)
        if found is None:
            layers = None if flag.startswith(_WHOLE_LIST) else layers
            whole.append(flag)
            continue
        layers = [dict(entry) for entry in parse(whole).model.layers or []] if layers is None else layers
        path = found["path"].split(".")
        if not _ADDRESSED.match(flag):
            path.insert(0, str(max(len(layers) - 1, 0)))
            if len(layers) > 1:
                notes.append(
                    f"--{found['name']} changes only the last entry, {path[0]} ({layers[-1].get('type')}). "
                    f"--model.layers.all.{found['path']} would change each entry that takes it."
                )
        with naming(f"--{found['name']}"):
            layers = _changed(layers or [{}], path, load_yaml(found["text"]))
        whole.append(f"--model.layers={yaml.safe_dump(layers, default_flow_style=True, sort_keys=False)}")
    return Rewritten(whole, notes)


def changes_an_entry(flag: str) -> bool:
    return _FLAG.fullmatch(flag) is not None


def with_value(config: Any, path: Sequence[str], value: Any) -> Any:
    """A copy of nested options with ``value`` at ``path``. A solver's bare name gains options so."""
    if not path:
        return value
    key, *rest = path
    if not isinstance(config, dict):
        config = {"name": config} if config else {}
    if (key == "name" and "class_path" in config) or (key == "class_path" and "name" in config):
        config = {}  # The other form of a solver has other keys.
    return {**config, key: with_value(config.get(key), rest, value)}


def _addressed_last(flags: Sequence[str]) -> list[str]:
    """A flag that names its entry is meant for the list that the run ends up with."""
    end = max((index + 1 for index, flag in enumerate(flags) if flag.startswith(_WHOLE_LIST)), default=0)
    return [*sorted(flags[:end], key=lambda flag: bool(_ADDRESSED.match(flag))), *flags[end:]]


def _changed(layers: Layers, path: list[str], value: Any) -> Layers:
    address, *keys = path
    chosen = _entries_at(layers, address, keys)
    return [_with_key(entry, keys, value) if index in chosen else entry for index, entry in enumerate(layers)]


def _entries_at(layers: Layers, address: str, keys: list[str]) -> list[int]:
    listing = ", ".join(f"{index} is {entry.get('type')}" for index, entry in enumerate(layers))
    if address != "all":
        if not 0 <= int(address) < len(layers):
            raise ValueError(f"model.layers has no entry {address}; they count from 0, and {listing}")
        return [int(address)]
    if not keys:
        raise ValueError("name a key too, as in --model.layers.all.gamma")
    chosen = [index for index, entry in enumerate(layers) if keys[0] in keys_of(entry.get("type"))]
    if not chosen:
        raise ValueError(f"no entry of model.layers takes the key {keys[0]!r}; {listing}")
    return chosen


def _with_key(entry: dict[str, Any], keys: list[str], value: Any) -> Any:
    if not keys:
        return value
    key, *rest = keys
    current = entry.get(key)
    if key in SOLVER_KEYS:
        current = current or entry.get("solver") or "auto"
    return {**entry, key: with_value(current, rest, value)}
