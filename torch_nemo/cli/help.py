"""The page that ``fit --help`` and ``test --help`` print: our options first, and Lightning's last."""

import copy
import dataclasses
import shutil
import textwrap
from argparse import Action
from collections.abc import Iterable
from typing import Any, Literal, get_args, get_origin, get_type_hints

from jsonargparse import DefaultHelpFormatter

from torch_nemo.cli.dispatch import COMMANDS
from torch_nemo.training.architecture import TYPES, Layer
from torch_nemo.training.tasks import TASKS

_DATA_NAMES = "; ".join(f"For {task.subject}: {', '.join(task.data_names)}" for task in TASKS)
# These replace Lightning's texts, which describe uses that the command does not have.
OPTION_TEXTS = {
    "ckpt_path": "The checkpoint to resume or test, or 'last' for the newest. Its options become the "
    "defaults.",
    "data.name": f"{_DATA_NAMES}. The data and model options depend on which: pass it before --help.",
}
# A layer's key is listed whether or not it has a line here.
KEY_TEXTS = {
    "width": "The number of units, or of channels.",
    "gamma": "The bound on the log norm of A. It must be below 1.",
    "activation": "The activation's name, such as relu or tanh.",
    "constraint": "How A is kept within that bound.",
    "eta": "With learn, the weights of the norm are trained too.",
    "solver": "The solver's name, such as auto or anderson.",
    "backward_solver": "The solver for gradients; null is the same one.",
    "tol": "The tolerance of both solves; null is the solver's own.",
    "max_iter": "The most steps in either solve; null is the solver's own.",
    "recurrent": "With false, the same layer with A = 0, and on a graph W = 0.",
    "kernel_size": "The side of the kernel, or of the pooling window.",
    "stride": "The step between the kernel's positions on the input.",
    "padding_mode": "What lies beyond the edge.",
    "aggr": "How a node gathers its neighbours: mean, max, min, a list of those, or symmetric.",
    "bias": "With false, a node that no signal reaches stays at exactly zero.",
    "span": "A residual adds the input of this many entries before it to their output.",
    "p": "The probability of dropping a unit.",
}
LAYERS_INTRODUCTION = (
    "Each entry of model.layers has a type and that type's keys, shown here with their defaults. Write "
    "--model.layers '[{type: dense, width: 200}, {type: dropout}]'. --model.layers+ adds an entry, and "
    "--model.layers.KEY VALUE changes a key of the last one."
)
_TEXT_COLUMN = 24  # Where argparse starts an option's text.


class TrainingHelp(DefaultHelpFormatter):
    """Collects the parser's options, and lays them out in sections by their prefixes."""

    def __init__(self, prog: str, **kwargs: Any) -> None:
        super().__init__(prog, **kwargs)
        self.command = prog.split()[-1]
        self.options: list[Action] = []

    def add_arguments(self, actions: Iterable[Action]) -> None:
        actions = list(actions)
        super().add_arguments(actions)
        # A link from the data to the model is an action too, but has no flag.
        self.options += [action for action in actions if _flag(action).startswith("--")]

    def format_help(self) -> str:
        if self.command not in COMMANDS:  # argparse formats the parent's usage to name a subcommand.
            return super().format_help()
        sections: dict[str, list[Action]] = {"": [], "data": [], "model": [], "trainer": []}
        for option in self.options:
            prefix = _flag(option).removeprefix("--").partition(".")[0]
            sections.get(prefix, sections[""]).append(_reworded(option))
        return "\n".join(
            [
                f"usage: torch-nemo {self.command} [--config FILE] [--OPTION VALUE ...]\n",
                f"{COMMANDS[self.command].summary.capitalize()}. Later flags and configs win.\n",
                _section("Options", sections[""]),
                _section("Data", sections["data"]),
                _section("Model", sections["model"]),
                describe_layers(),
                _section("Lightning's trainer", sections["trainer"]),
            ]
        )


def describe_layers() -> str:
    """Every layer type with its keys, their defaults and their choices, and then what the keys mean."""
    lines = ["Layers:", _row("", LAYERS_INTRODUCTION, column=2), ""]
    keys: set[str] = set()
    for name, layer in TYPES.items():
        lines.append(_row(f"type: {name}", "; ".join(_describe_keys(layer)) or "no keys"))
        keys.update(field.name for field in dataclasses.fields(layer))
    lines += ["", *(_row(key, text) for key, text in KEY_TEXTS.items() if key in keys), ""]
    return "\n".join(lines)


def _describe_keys(layer: type[Layer]) -> list[str]:
    hints, descriptions = get_type_hints(layer), []
    for field in dataclasses.fields(layer):
        choices = get_args(hints[field.name]) if get_origin(hints[field.name]) is Literal else ()
        description = field.name
        if field.default is dataclasses.MISSING:
            description += " (required)"
        else:
            description += f"={_as_yaml(field.default)}"
        if others := [_as_yaml(choice) for choice in choices if choice != field.default]:
            description += f" (or {', '.join(others)})"
        descriptions.append(description)
    return descriptions


def _as_yaml(value: object) -> str:
    if value is None:
        return "null"
    return str(value).lower() if isinstance(value, bool) else str(value)


def _row(label: str, text: str, column: int = _TEXT_COLUMN) -> str:
    return textwrap.fill(
        text,
        max(shutil.get_terminal_size().columns - 2, 2 * _TEXT_COLUMN),
        initial_indent=f"  {label} ".rstrip().ljust(column - 1) + " ",
        subsequent_indent=" " * column,
        break_long_words=False,
        break_on_hyphens=False,
    )


def _flag(action: Action) -> str:
    return max(action.option_strings, key=len, default="")


def _reworded(option: Action) -> Action:
    option = copy.copy(option)
    option.help = OPTION_TEXTS.get(option.dest, option.help)
    return option


def _section(title: str, options: list[Action]) -> str:
    formatter = DefaultHelpFormatter("torch-nemo")
    formatter.start_section(title)
    formatter.add_arguments(options)
    formatter.end_section()
    return formatter.format_help()
