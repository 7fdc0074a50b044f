"""From the values of ``--vary`` to the runs of a sweep."""

import hashlib
import itertools
import re
from collections.abc import Sequence
from typing import NamedTuple

_LONGEST_NAME = 100
#: The sweep gives each run these.
_RESERVED = ("trainer.default_root_dir",)


class Point(NamedTuple):
    """One combination. ``values`` has the text of each option that varies."""

    values: dict[str, str]

    @property
    def title(self) -> str:
        return ", ".join(f"{key}={text}" for key, text in self.values.items()) or "the only run"

    @property
    def folder_name(self) -> str:
        """It depends on the values alone, so a grid may grow from one start to the next."""
        parts = [f"{_short(key, self.values)}={text}" for key, text in sorted(self.values.items())]
        exact = ",".join(parts) or "run"
        name = re.sub(r"[^a-z0-9_.,=+-]+", "_", exact.lower())[:_LONGEST_NAME].rstrip("._")
        return name if name == exact else f"{name}_{hashlib.sha256(exact.encode()).hexdigest()[:8]}"

    def flags(self, shared: Sequence[str]) -> list[str]:
        """The flags of its ``fit``. A config that varies is a base, so the shared flags win over it."""
        own = {key: f"--{key}={text}" for key, text in self.values.items()}
        configs = [index for index, flag in enumerate(shared) if flag.partition("=")[0] in ("--config", "-c")]
        place = configs[-1] + (1 if "=" in shared[configs[-1]] else 2) if configs else 0
        base = [own.pop("config")] if "config" in own else []
        return [*shared[:place], *base, *shared[place:], *own.values()]


def grid(varied: Sequence[str]) -> list[Point]:
    """Every combination of the ``KEY=A,B,...`` in ``varied``. The last key changes fastest."""
    axes: dict[str, list[str]] = {}
    for option in varied:
        key, equals, text = option.partition("=")
        key = key.strip().removeprefix("--")
        values = split_values(text)
        if not (equals and key and all(values)):
            raise ValueError(f"--vary takes KEY=A,B,..., such as model.lr=0.01,0.1; got {option!r}")
        if key in axes or len(set(values)) < len(values):
            raise ValueError(f"--vary {key} repeats the key or a value; give each once")
        if key in _RESERVED:
            raise ValueError(f"--vary cannot change {key}, since each run gets its own folder in --out")
        axes[key] = values
    return [Point(dict(zip(axes, values, strict=True))) for values in itertools.product(*axes.values())]


def split_values(text: str) -> list[str]:
    """Split at the commas that stand outside brackets, braces and quotes."""
    values, depth = [""], 0
    for token in re.findall(r"\"[^\"]*\"|'[^']*'|.", text, re.DOTALL):
        depth += (token in ("[", "{")) - (token in ("]", "}"))
        if token == "," and depth == 0:
            values.append("")
        else:
            values[-1] += token
    return [re.sub(r"^(['\"])([^'\"]*)\1$", r"\2", value.strip()) for value in values]


def _short(key: str, keys: dict[str, str]) -> str:
    """The key's last word, unless another key ends in it too."""
    word = key.rpartition(".")[2]
    return word if sum(other.rpartition(".")[2] == word for other in keys) == 1 else key
