"""Keep the solver classes that a checkpoint names from being built: ``auto`` takes their place."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from torch_nemo.solvers.from_config import class_paths

SOLVER_KEYS = ("solver", "backward_solver")


class OwnSolver(NamedTuple):
    """A key of an entry that names classes."""

    entry: int
    key: str
    classes: list[str]

    def note_replacement(self) -> None:
        warnings.warn(
            f"model.layers[{self.entry}].{self.key} was {' around '.join(self.classes)}, and is auto here, "
            "because a checkpoint builds no class. Both solve the same equation. To use yours in fit or "
            "test, pass the run's config.yaml to --config.",
            stacklevel=2,
        )


def without_own_solvers(layers: Sequence[Mapping[str, Any]]) -> tuple[list[dict[str, Any]], list[OwnSolver]]:
    """The completed ``layers`` with ``auto`` for each solver that names a class, and what was replaced."""
    plain = [dict(entry) for entry in layers]
    replaced = []
    for index, entry in enumerate(plain):
        for key in SOLVER_KEYS:
            if classes := class_paths(entry.get(key)):
                entry[key] = "auto"
                replaced.append(OwnSolver(index, key, classes))
    return plain, replaced
