"""The flags by which a command names a checkpoint and its data."""

import shlex
from pathlib import Path

from jsonargparse import ArgumentParser, Namespace
from torch import nn

from torch_nemo.cli.options.given import GivenOptions
from torch_nemo.cli.options.own_model import build_own_model, own_model_config
from torch_nemo.training.runs.folders import DEFAULT_ROOT, find_checkpoint
from torch_nemo.training.saved_run import SavedRun


def add_checkpoint_flags(parser: ArgumentParser, meaning: str, required: bool) -> None:
    """The flags that ``chosen_run`` reads, for a command that has no trainer."""
    parser.add_argument("--ckpt_path", required=required, help=f"{meaning}; 'last' is the newest")
    parser.add_argument("--trainer.default_root_dir", default=DEFAULT_ROOT, help="where 'last' looks")
    parser.add_argument("--model.class_path", help="if the run trained a module of your own, its class")
    parser.add_argument("--model.init_args", type=dict, help="its arguments; by default those of the run")


def chosen_run(options: Namespace) -> SavedRun:
    """The checkpoint that the options name."""
    return SavedRun(find_checkpoint(str(options.ckpt_path), Path(options.trainer.default_root_dir or ".")))


def named_module(flags: list[str], saved: SavedRun) -> nn.Module | None:
    """The user's own model, as the flags or their configs name it again."""
    return build_own_model(own_model_config(GivenOptions(flags), saved))


def resuming_command(args: list[str], checkpoint: Path) -> str:
    """The command line ``args`` with this checkpoint. Its flags stay, as a checkpoint omits some."""
    kept, rest = [], iter(args)
    for arg in rest:
        if arg == "--ckpt_path":
            next(rest, None)
        elif not arg.startswith("--ckpt_path="):
            kept.append(arg)
    return shlex.join(["torch-nemo", *kept, "--ckpt_path", str(checkpoint)])
