"""The page that ``fit --help`` and ``test --help`` print: our options first, and Lightning's last."""

import dataclasses
import inspect
import re
import shutil
import textwrap
from collections.abc import Collection
from typing import Any, Literal, get_args, get_origin, get_type_hints

from jsonargparse import ArgumentParser

from torch_nemo.cli.dispatch import COMMANDS
from torch_nemo.training.networks.entries import TYPES, Entry
from torch_nemo.training.task import Task
from torch_nemo.training.tasks import TASKS

_GENERAL = {
    "--config FILE": "A YAML or JSON file of options, or the name of one that ships with the package.",
    "--print_config": "Print all options as a config, and exit.",
    "--ckpt_path PATH": "The checkpoint to resume or test, or 'last'. Its options become the defaults.",
    "--seed_everything 0": "The seed of the weights and of the batches.",
    "--optimizer CLASS": "In the place of ours, such as SGD. --optimizer.lr 0.1 gives it an argument.",
    "--lr_scheduler CLASS": "In the place of the one-cycle schedule, such as StepLR. It steps each epoch.",
}
_OWN_MODEL = {
    "--model.class_path CLASS": "Your own nn.Module, such as my_model.Net, in the place of the layers.",
    "--model.init_args.NAME VALUE": "One of its arguments.",
}
_TRAINER = {
    "max_epochs": "The length of the run.",
    "devices": "How many processes train together.",
    "precision": "Such as 64-true or bf16-mixed.",
    "default_root_dir": "Where runs are written.",
}
_LAYERS = (
    "Write --model.layers '[{type: dense, width: 200}, {type: dropout}]'. --model.layers+ adds an entry. "
    "--model.layers.0.KEY VALUE changes the first one, --model.layers.all.KEY VALUE each that takes the key, "
    "and --model.layers.KEY VALUE the last. A solver is a name, or "
    "'{name: forward_step, step: uniform}', or '{class_path: my_solvers.Damped, init_args: {damping: 0.7}}'. "
    "The manual's page on the command explains these keys."
)
_TEXT_COLUMN = 30


def help_page(command: str, task: Task, parser: ArgumentParser) -> str:
    """Each option with its default, on one line where that fits."""
    others = "; ".join(
        f"{', '.join(each.data_names)} for {each.subject}" for each in TASKS if each is not task
    )
    trainer = [
        _row(_flag(f"trainer.{key}", parser.get_default(f"trainer.{key}")), text)
        for key, text in _TRAINER.items()
    ]
    lines = [
        f"usage: torch-nemo {command} [--config FILE] [--OPTION VALUE ...]\n",
        _row(
            "",
            f"{COMMANDS[command].summary.capitalize()}. Later flags and configs win. These are the "
            f"options for {task.subject}, with their defaults. For those of other data, pass its --data.name "
            f"too: {others}.",
            column=0,
        ),
        "\nOptions:",
        *(_row(flag, text) for flag, text in _GENERAL.items()),
        "\nData:",
        *_argument_rows("data", task.data),
        "\nModel:",
        *_argument_rows("model", task.model, skipped=(*task.model.data_facts, "module")),
        *(_row(flag, text) for flag, text in _OWN_MODEL.items() if task.takes_own_model),
        "\nLayers:",
        _row("", _LAYERS, column=2),
        *(
            _row(f"type: {name}", "; ".join(_keys(TYPES[name])) or "no keys", column=20)
            for name in task.layer_types
        ),
        "\nLightning's trainer:",
        *trainer,
        _row(
            "",
            "Every other argument of Lightning's Trainer is an option too; --print_config lists them.",
            column=2,
        ),
    ]
    return "\n".join(lines)


def argument_text(owner: type, name: str) -> str:
    """What a class's docstring says of one of its arguments."""
    found = re.search(rf"^    {name}: (.*(?:\n        .*)*)", inspect.getdoc(owner) or "", re.MULTILINE)
    return " ".join(found[1].replace("``", "").split()) if found else ""


def _argument_rows(group: str, owner: type, skipped: Collection[str] = ()) -> list[str]:
    rows = []
    for name, parameter in inspect.signature(owner).parameters.items():
        if name not in skipped:
            others = _other_choices(parameter.annotation, parameter.default)
            text = argument_text(owner, name) + (f" Also: {others}." if others else "")
            if isinstance(parameter.default, list):
                rows.append(
                    _row(f"--{group}.{name} LIST", f"{text} By default: {_as_yaml(parameter.default)}")
                )
            else:
                rows.append(_row(_flag(f"{group}.{name}", parameter.default), text))
    return rows


def _flag(name: str, default: Any) -> str:
    return f"--{name} {_as_yaml(default)}"


def _keys(entry: type[Entry]) -> list[str]:
    hints, descriptions = get_type_hints(entry), []
    for field in dataclasses.fields(entry):
        is_required = field.default is dataclasses.MISSING
        description = f"{field.name} (required)" if is_required else f"{field.name}={_as_yaml(field.default)}"
        others = _other_choices(hints[field.name], field.default)
        descriptions.append(f"{description} (or {others})" if others else description)
    return descriptions


def _other_choices(annotation: Any, default: Any) -> str:
    literals = [each for each in (annotation, *get_args(annotation)) if get_origin(each) is Literal]
    return ", ".join(_as_yaml(choice) for each in literals for choice in get_args(each) if choice != default)


def _as_yaml(value: object) -> str:
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_as_yaml, value))}]"
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key}: {_as_yaml(part)}" for key, part in value.items()) + "}"
    if value is None:
        return "null"
    return str(value).lower() if isinstance(value, bool) else str(value)


def _row(label: str, text: str, column: int = _TEXT_COLUMN) -> str:
    return textwrap.fill(
        text or "-",
        max(shutil.get_terminal_size((120, 24)).columns - 1, 2 * _TEXT_COLUMN),
        initial_indent=f"  {label} ".ljust(column) if label else " " * column,
        subsequent_indent=" " * column,
        break_long_words=False,
        break_on_hyphens=False,
    )
