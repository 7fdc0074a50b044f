"""Open the checkpoints and pickled models of earlier releases."""

import importlib
import pkgutil
import sys
from types import ModuleType
from typing import Any

from torch_nemo.training.learner import FORMAT_KEY, SCHEMA_KEY, TASK_KEY

_DATA_KEY = "datamodule_hyper_parameters"
#: The modules that pickles and configs name, and where their classes are now.
_MOVED = {
    "architecture": {"Skip": "networks.modules:Skip"},
    "classifier": {"Classifier": "tasks.samples.model:SampleModel"},
    "data": {"ImageData": "tasks.samples.data:SampleData"},
    "graphs": {},
    "graphs.classifier": {"NodeClassifier": "tasks.nodes.model:NodeModel", "Best": "best_epoch:Best"},
    "graphs.data": {"GraphData": "tasks.nodes.data:GraphData"},
    "graphs.network": {"GraphNetwork": "networks.graph:GraphNetwork"},
    "runs.best_epoch": {"Best": "best_epoch:Best", "BestEpoch": "best_epoch:BestEpoch"},
}


def add_old_modules() -> None:
    """Let the classes that have moved be found under their old names."""
    for old, names in _MOVED.items():
        module = sys.modules[f"torch_nemo.training.{old}"] = ModuleType(f"torch_nemo.training.{old}")
        parent, _, child = module.__name__.rpartition(".")
        setattr(importlib.import_module(parent), child, module)
        for name, place in names.items():
            setattr(module, name, pkgutil.resolve_name(f"torch_nemo.training.{place}"))


def upgraded(checkpoint: dict[str, Any]) -> dict[str, Any]:
    """A checkpoint of any format, in the current one."""
    for version, step in ((1, _from_format_1), (2, _from_format_2)):
        if checkpoint[FORMAT_KEY] == version:
            checkpoint = step(checkpoint) | {FORMAT_KEY: version + 1}
    return checkpoint


def _from_format_1(checkpoint: dict[str, Any]) -> dict[str, Any]:
    """Format 1 has no schema, and its earlier files have no task and no options for reading arrays."""
    checkpoint = {TASK_KEY: "samples", **checkpoint}
    model, data = checkpoint["hyper_parameters"], checkpoint.get(_DATA_KEY, {})
    if checkpoint[TASK_KEY] == "samples" and "integers" not in data:
        # Their reader took all integers for pixels, all labels for classes, and the last axis for channels
        # only if it had 1 or 3.
        channels = "auto" if (model.get("input_shape") or [1])[0] in (1, 3) else "first"
        reading = {"integers": "pixels", "channels": channels, "num_classes": model.get("classes")}
        checkpoint[_DATA_KEY] = data | reading
    return checkpoint


def _from_format_2(checkpoint: dict[str, Any]) -> dict[str, Any]:
    """Format 2 took every file's first row for its header, and 65,535 for the white of every deep image."""
    checkpoint, schema = dict(checkpoint), checkpoint.get(SCHEMA_KEY)
    if isinstance(schema, dict) and schema.get("image_shape"):
        checkpoint[SCHEMA_KEY] = schema | {"white_level": 65535}
    if checkpoint.get(_DATA_KEY, {}).get("name") == "csv":
        checkpoint[_DATA_KEY] = checkpoint[_DATA_KEY] | {"header": True}
    return checkpoint
