"""``--optimizer`` and ``--lr_scheduler``, which are those of Lightning's own command line."""

from collections.abc import Mapping
from typing import Any

from torch import optim

from torch_nemo.cli.options.given import GivenOptions
from torch_nemo.solvers.from_config import class_paths
from torch_nemo.training.saved_run import SavedRun
from torch_nemo.trees import leaves

KEYS = ("optimizer", "lr_scheduler")
#: A checkpoint builds no class of its own choosing, but it may pick from PyTorch's optimisers and schedules.
_STANDARD = frozenset(
    {
        *(f"torch.optim.{name}" for name in optim.__all__),
        *(f"torch.optim.lr_scheduler.{name}" for name in optim.lr_scheduler.__all__),
        "lightning.pytorch.cli.ReduceLROnPlateau",
    }
)


def remembered(saved: SavedRun, given: GivenOptions) -> dict[str, Any]:
    """The optimiser and the schedule with which a checkpoint's run goes on, unless they are named again."""
    found = {}
    for key in KEYS:
        config = saved.classes.get(key)
        if not config or {key, f"{key}.class_path"} & given.values.keys():
            continue
        if not _is_standard(config):
            raise ValueError(
                f"{saved.path} was trained with the {key} {config.get('class_path')}, and a checkpoint "
                "builds no class. Name it again: pass the run's config.yaml to --config"
            )
        found[key] = config
    return found


def check_unchanged(saved: SavedRun, classes: Mapping[str, Any]) -> None:
    """A checkpoint holds the state of both, with their settings, so that it would overrule other ones."""
    for key in KEYS:
        then, now = (_flat(key, each.get(key)) for each in (saved.classes, classes))
        for name, value in now.items():
            if then.get(name, value) != value:
                raise ValueError(
                    f"{name} is {value}, but {saved.path} was trained with {then[name]}, and holds its state"
                )


def _flat(key: str, config: Mapping[str, Any] | None) -> dict[str, Any]:
    if not config:
        return {key: "the default"}
    arguments = config.get("init_args") or {}
    return {key: config.get("class_path"), **{f"{key}.{name}": value for name, value in arguments.items()}}


def _is_standard(config: Mapping[str, Any]) -> bool:
    """An argument with a dot in it may name a function, which the parser would import."""
    arguments = config.get("init_args") or {}
    names_more = any(isinstance(value, str) and "." in value for value in leaves(arguments))
    is_plain = config.keys() <= {"class_path", "init_args"} and not (names_more or class_paths(arguments))
    return is_plain and str(config.get("class_path")) in _STANDARD
