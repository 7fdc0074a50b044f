"""Find the options in which some runs differ."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

Options = dict[str, Any]

#: These say where and how loudly a run went, or only repeat it.
_INCIDENTAL = re.compile(r"seed_everything|data\.download|trainer\.(default_root_dir|enable_progress_bar)")
#: Under these keys, a config leaves out what has its default.
_OPEN_ENDED = re.compile(r"solver\.|^model\.init_args\.|^model$|^trainer\.")
_OF_AN_ENTRY = re.compile(r"model\.layers\.(\d+)\.(.+)")


def flattened(config: Mapping[str, Any], prefix: str = "") -> Options:
    """The options by their dotted names. A solver's name, and a class's, stand under the key above them."""
    flat: Options = {}
    for key, value in config.items():
        name = f"{prefix}{key}"
        if key == "class_path" or (key == "name" and prefix.endswith("solver.")):
            flat[prefix[:-1]] = value
        elif isinstance(value, list) and name == "model.layers":
            flat[name] = " ".join(str(entry.get("type")) for entry in value)
            for index, entry in enumerate(value):
                flat |= flattened({key: entry[key] for key in entry if key != "type"}, f"{name}.{index}.")
        elif isinstance(value, dict):
            flat |= flattened(value, f"{name}.")
        else:
            flat[name] = value
    return flat


def differing(configs: Sequence[Mapping[str, Any]]) -> list[Options]:
    """For each run, its values of the options that tell the runs apart.

    An option that a run lacks tells nothing by that alone. It may belong to another type of layer, or to a
    later release.
    """
    runs = [flattened(config) for config in configs]
    keys = [
        key for key in dict.fromkeys(key for run in runs for key in run) if not _INCIDENTAL.fullmatch(key)
    ]
    chosen = [key for key in keys if len({repr(run[key]) for run in runs if key in run}) > 1]
    for key in keys:
        if _OPEN_ENDED.search(key) and _count(runs, [*chosen, key]) > _count(runs, chosen):
            chosen.append(key)
    chosen.sort(key=keys.index)
    titles = {_title(key, runs): key for key in chosen}
    return [{title: run.get(key) for title, key in titles.items()} for run in runs]


def _count(runs: list[Options], keys: list[str]) -> int:
    """How many combinations of these options there are."""
    return len({repr([run.get(key) for key in keys]) for run in runs})


def _title(key: str, runs: list[Options]) -> str:
    """A key that several entries have, and always with one value, is listed once for them all."""
    if not (found := _OF_AN_ENTRY.fullmatch(key)):
        return key
    for run in runs:
        values = [
            run[other] for other in run if (alike := _OF_AN_ENTRY.fullmatch(other)) and alike[2] == found[2]
        ]
        if values and (key not in run or len(values) == 1 or len(set(map(repr, values))) > 1):
            return key
    return f"model.layers.all.{found[2]}"
