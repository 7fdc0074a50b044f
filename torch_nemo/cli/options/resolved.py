"""Work out a run's options, once: the task's defaults, then a checkpoint's options, then the user's."""

import inspect
import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path
from typing import Any

import yaml
from jsonargparse import ActionConfigFile, Namespace
from lightning.pytorch import LightningDataModule, Trainer

from torch_nemo.cli.options import own_optimizer
from torch_nemo.cli.options.given import GivenOptions, as_flag
from torch_nemo.cli.options.help import help_page
from torch_nemo.cli.options.layer_flags import changes_an_entry, with_whole_layers
from torch_nemo.cli.options.own_model import own_model_config
from torch_nemo.cli.options.parser import Parser, dump_yaml
from torch_nemo.training.networks.building import complete
from torch_nemo.training.runs import folders
from torch_nemo.training.saved_run import SavedRun
from torch_nemo.training.task import Task
from torch_nemo.training.tasks import task_for_data, task_for_options

TRAINER_DEFAULTS = {
    "default_root_dir": folders.DEFAULT_ROOT,
    "max_epochs": 20,
    "devices": 1,
    "logger": False,
    "enable_model_summary": False,
    "num_sanity_val_steps": 0,
}
#: For these, 1 means one batch and 1.0 means all. With Lightning's types, the parser would read 1 as 1.0.
_COUNT_OR_SHARE = (*(f"limit_{stage}_batches" for stage in ("train", "val", "test")), "overfit_batches")


@dataclass(frozen=True)
class RunOptions:
    task: Task
    #: Every option, checked against its type.
    config: Namespace
    #: The checkpoint that is resumed or tested, if any.
    saved: SavedRun | None
    given: GivenOptions
    #: It builds the classes that the config names, and writes the config as YAML.
    parser: Parser
    #: The ``class_path`` and ``init_args`` of a user's own model; empty if the model is made of layers.
    own_model: dict[str, Any]
    #: What the user should know of how the flags were taken.
    notes: list[str]

    def plain(self) -> dict[str, Any]:
        """The options as they now stand, as a config file holds them."""
        options = yaml.safe_load(self.parser.dump(self.config, skip_unset=False))
        return options | {"model": self.own_model | options["model"]}


def resolve(command: str, given: GivenOptions) -> RunOptions:
    """The options of a run. With ``--help`` or ``--print_config``, this prints and exits."""
    saved = _saved_run(given)
    task = saved.task if saved else task_for_options(given.values)
    if saved and (name := given.values.get("data.name")) is not None and task_for_data(name) is not task:
        raise ValueError(f"data.name is {name}, but {saved.path} was trained on {task.subject}")
    if given.names_own_module and task.inspect_module is None:
        raise ValueError(f"data.class_path cannot be used for a run on {task.subject}")
    parser = _parser(command, task.data_names[0], given.names_own_module)
    if {"-h", "--help"} & set(given.flags):
        print(help_page(command, task, parser))
        raise SystemExit(0)
    own_model = own_model_config(given, saved)
    flags = _flags(command, task, given, saved)
    printing = [flag for flag in flags if flag.startswith("--print_config")]
    parse = partial(_parse, parser, given=given)
    flags, notes = with_whole_layers([flag for flag in flags if flag not in printing], parse)
    if own_model:
        _check_own_model(task, given)
        flags += ["--model.layers=[]"]
    # The parser would print as soon as it had read a config, so that flag goes last.
    config = parse(flags if own_model else [*flags, *printing])
    config.pop("config", None)
    if saved and saved.own_solvers:
        _note_replaced_solvers(saved, config)
    if command == "test" and saved is None:
        raise ValueError("'test' needs a checkpoint: pass --ckpt_path FILE, or --ckpt_path last")
    _check(config, parser.get_defaults())
    config.ckpt_path = str(saved.path) if saved else None
    options = RunOptions(task, config, saved, given, parser, own_model, given.notes + notes)
    if printing:  # The parser does not know of a user's own model.
        print(dump_yaml(options.plain()), end="")
        raise SystemExit(0)
    if saved and command == "fit":
        own_optimizer.check_unchanged(saved, options.plain())
    return options


def _check_own_model(task: Task, given: GivenOptions) -> None:
    if not task.takes_own_model:
        raise ValueError(f"model.class_path cannot be used for a run on {task.subject}")
    for flag in filter(changes_an_entry, given.flags):
        raise ValueError(
            f"{flag.partition('=')[0]} has no effect on model.class_path, which takes --model.init_args.NAME"
        )


def _saved_run(given: GivenOptions) -> SavedRun | None:
    if (name := given.values.get("ckpt_path")) is None:
        return None
    root = given.values.get("trainer.default_root_dir", folders.DEFAULT_ROOT) or "."
    return SavedRun(folders.find_checkpoint(str(name), Path(str(root))))


@cache
def _parser(command: str, data_name: str, own_module: bool) -> Parser:
    task, parser = task_for_data(data_name), Parser(prog=f"torch-nemo {command}")
    parser.add_argument("--config", action=ActionConfigFile)
    parser.add_argument("--seed_everything", type=bool | int, default=0)
    parser.add_class_arguments(
        Trainer, "trainer", instantiate=False, fail_untyped=False, skip=set(_COUNT_OR_SHARE)
    )
    for name in _COUNT_OR_SHARE:
        default = inspect.signature(Trainer).parameters[name].default
        parser.add_argument(f"--trainer.{name}", type=int | float | None, default=default)
    parser.set_defaults({f"trainer.{key}": value for key, value in TRAINER_DEFAULTS.items()})
    parser.add_class_arguments(
        task.model, "model", instantiate=False, skip={*task.model.data_facts, "module"}
    )
    if own_module:
        parser.add_subclass_arguments(LightningDataModule, "data", required=True, fail_untyped=False)
    else:
        parser.add_class_arguments(task.data, "data", instantiate=False)
    parser.add_optimizer_args()
    parser.add_lr_scheduler_args()
    parser.add_argument("--ckpt_path", type=str | None)
    return parser


def _flags(command: str, task: Task, given: GivenOptions, saved: SavedRun | None) -> list[str]:
    """All that the parser is to read, from the weakest to the strongest."""
    remembered = saved.options if saved else {}
    if saved and command == "fit":
        remembered = remembered | own_optimizer.remembered(saved, given)
    if given.names_own_module:
        return [
            as_flag({key: remembered[key] for key in remembered if not key.startswith("data.")}),
            *given.flags,
        ]
    try:
        implied = task.implied_options(given.values, remembered)
    except ValueError:
        if not any(flag.startswith("--print_config") for flag in given.flags):
            raise
        implied = {}  # A config may be printed before its data is there.
    if saved and "data.name" not in {**remembered, **given.values, **implied}:
        raise ValueError(saved.own_module_needed)
    return [as_flag(remembered | implied), *given.flags]


def _parse(parser: Parser, flags: Sequence[str], given: GivenOptions) -> Namespace:
    """The parser sees no file, so its errors are given the name of the one that they are about."""
    try:
        return parser.parse_args(flags)
    except ValueError as error:
        words = set(re.findall(r"[\w.]+\w", str(error)))
        files = [file for key, file in given.files.items() if {key, key.partition(".")[2]} & words]
        if not files:
            raise
        raise ValueError(f"{files[-1]}: {error}") from error


def _note_replaced_solvers(saved: SavedRun, config: Namespace) -> None:
    """Tell of each solver of the user's own for which no flag or config has named another."""
    layers = dict(enumerate(complete(config.model.layers or [])))
    for solver in saved.own_solvers:
        if layers.get(solver.entry, {}).get(solver.key) == "auto":
            solver.note_replacement()


def _check(config: Namespace, defaults: Namespace) -> None:
    for key, value in config.items():
        # The parser passes a key that was left empty on as None, whatever its type.
        if value is None and key.startswith(("model.", "data.")) and defaults.get(key) is not None:
            raise ValueError(f"{key} needs a value")
    if config.trainer.barebones:
        raise ValueError("trainer.barebones is not supported: it would switch off the run's outputs")
    is_one_cycle = not (config.optimizer or config.lr_scheduler)
    if is_one_cycle and config.trainer.max_epochs == -1 and config.trainer.max_steps == -1:
        raise ValueError("the one-cycle schedule needs an end: set trainer.max_epochs or max_steps")
