"""A user's own ``nn.Module``, which only a flag or a config can name."""

from typing import Any

from torch import nn

from torch_nemo.cli.options.given import GivenOptions
from torch_nemo.solvers.from_config import class_paths, describe_error, imported
from torch_nemo.training.saved_run import SavedRun


def own_model_config(given: GivenOptions, saved: SavedRun | None) -> dict[str, Any]:
    """``class_path`` and ``init_args``, or nothing if the model is made of ``model.layers``.

    A checkpoint's ``init_args`` are the defaults for its own class, if they name no further class.
    """
    path, arguments = given.values.get("model.class_path"), given.values.get("model.init_args") or {}
    if saved:
        saved.check_module(is_given=path is not None)
    if path is None:
        if arguments:
            raise ValueError("model.init_args needs model.class_path, the class that takes them")
        return {}
    if not isinstance(arguments, dict):
        raise ValueError(f"model.init_args must be keys and values; got {arguments!r}")
    remembered = saved.classes.get("model", {}) if saved else {}
    defaults = remembered.get("init_args") if remembered.get("class_path") == path else None
    if isinstance(defaults, dict):
        arguments = {key: value for key, value in defaults.items() if not class_paths(value)} | arguments
    return {"class_path": path, "init_args": arguments}


def build_own_model(config: dict[str, Any]) -> nn.Module | None:
    if not config:
        return None
    module = _built(config, "model.class_path")
    if not isinstance(module, nn.Module):
        raise ValueError(
            f"model.class_path {config['class_path']} gives a {type(module).__name__}, and no nn.Module"
        )
    return module


def _built(value: Any, role: str) -> Any:
    """``value``, with an object in the place of each ``{class_path, init_args}`` in it."""
    if isinstance(value, list):
        return [_built(each, role) for each in value]
    if not isinstance(value, dict):
        return value
    if "class_path" not in value:
        return {key: _built(each, "model.init_args") for key, each in value.items()}
    make = imported(value["class_path"], role)
    arguments = _built(value.get("init_args") or {}, role)
    try:
        return make(**arguments)
    except Exception as error:  # A user's constructor may fail in any way.
        raise ValueError(f"{role} {value['class_path']}: {describe_error(error)}") from error
