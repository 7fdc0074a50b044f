"""Flags that change one option of a solver, such as ``--model.layers.solver.step uniform``."""

import re
from collections.abc import Callable, Sequence
from typing import Any

import yaml
from jsonargparse import Namespace

from torch_nemo.cli.options.files import load_yaml, naming

_FLAG = re.compile(r"--model\.layers\.(?P<role>(backward_)?solver)\.(?P<path>[\w.]+)=(?P<text>.*)", re.DOTALL)


def with_whole_solvers(flags: Sequence[str], parse: Callable[[list[str]], Namespace]) -> list[str]:
    """Replace each such flag by one that gives the whole solver. The parser would drop the rest of it."""
    whole: list[str] = []
    for flag in flags:
        if found := _FLAG.fullmatch(flag):
            entry = (parse(whole).model.layers or [{}])[-1]
            solver = entry.get(found["role"]) or entry.get("solver") or "auto"
            with naming(flag):
                solver = _with_value(solver, found["path"].split("."), load_yaml(found["text"]))
            text = yaml.safe_dump(solver, default_flow_style=True, sort_keys=False)
            flag = f"--model.layers.{found['role']}={text}"
        whole.append(flag)
    return whole


def _with_value(config: Any, path: list[str], value: Any) -> Any:
    """A copy of a solver's config, or of a part of it, with ``value`` at ``path``."""
    if not path:
        return value
    key, *rest = path
    if not isinstance(config, dict):
        config = {"name": config} if config else {}
    if key in ("name", "class_path") and key not in config:  # The other form has other keys.
        config = {}
    return {**config, key: _with_value(config.get(key), rest, value)}
