"""Pick the subcommand, and turn a user's mistake into one line."""

import argparse
import importlib
import os
import sys
import textwrap
import warnings
from collections.abc import Sequence
from typing import NamedTuple

from torch_nemo import __version__
from torch_nemo.errors import ConvergenceError


class Command(NamedTuple):
    """A subcommand. Its module is imported on use, and has a function of its name that takes the flags."""

    module: str
    summary: str


COMMANDS = {
    "fit": Command("torch_nemo.cli.train", "train a classifier, then test it"),
    "test": Command("torch_nemo.cli.train", "test a checkpoint"),
    "convergence": Command("torch_nemo.cli.convergence", "plot the solvers' convergence"),
    "certify": Command("torch_nemo.cli.certify", "prove and attack a checkpoint's robustness"),
}
EXTRA_PACKAGES = {
    "jsonargparse",
    "lightning",
    "matplotlib",
    "numpy",
    "secmlt",
    "torchvision",
    "tqdm",
    "yaml",
}
MISTAKES = (ValueError, TypeError, OSError, ConvergenceError)


def main(argv: Sequence[str] | None = None) -> int:
    """Run ``torch-nemo`` with ``argv`` (by default the command line), and return the exit status."""
    args = list(sys.argv[1:] if argv is None else argv)
    name = _parser().parse_args(args[:1] or ["--help"]).command
    standard, warnings.formatwarning = warnings.formatwarning, _format_warning
    try:
        getattr(importlib.import_module(COMMANDS[name].module), name)(args[1:])
    except ModuleNotFoundError as error:
        package = (error.name or "").partition(".")[0]
        if package not in EXTRA_PACKAGES:
            raise
        return _fail(
            f"'{name}' needs {package}, from the experiments extra. In a clone of torch-nemo, run: "
            "pip install '.[experiments]'"
        )
    except MISTAKES as error:
        if os.environ.get("TORCH_NEMO_DEBUG"):
            raise
        return _fail(str(error))
    finally:
        warnings.formatwarning = standard
    return 0


def _format_warning(message: Warning | str, *unused: object, **also_unused: object) -> str:
    return f"torch-nemo: warning: {message}\n"


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="torch-nemo",
        description="Train and study deep equilibrium networks.",
        epilog="'torch-nemo COMMAND --help' lists the options of a command.",
    )
    parser.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for name, command in COMMANDS.items():
        commands.add_parser(name, help=command.summary)
    return parser


def _fail(message: str) -> int:
    print("torch-nemo: error:", textwrap.shorten(message, 1000), file=sys.stderr)
    return 2
