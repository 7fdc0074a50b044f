"""Pick the subcommand, and turn a user's mistake into one line."""

import argparse
import errno
import gc
import importlib
import os
import re
import sys
import textwrap
import warnings
from collections.abc import Iterator, Sequence
from types import ModuleType
from typing import NamedTuple

from torch_nemo import __version__, backends
from torch_nemo.cli.terminal.outputs import tolerant_streams
from torch_nemo.errors import ConvergenceError


class Command(NamedTuple):
    """A subcommand. Its module is imported on use, and has a function of its name that takes the flags."""

    module: str
    summary: str


COMMANDS = {
    "fit": Command("torch_nemo.cli.commands.train", "train a network, then test it"),
    "test": Command("torch_nemo.cli.commands.train", "test a checkpoint"),
    "sweep": Command("torch_nemo.cli.commands.sweep", "train a grid of options, one run after another"),
    "compare": Command("torch_nemo.cli.commands.compare", "put finished runs into one table and picture"),
    "predict": Command("torch_nemo.cli.commands.predict", "label new inputs with a checkpoint"),
    "convergence": Command("torch_nemo.cli.commands.convergence", "plot the solvers' convergence"),
    "certify": Command("torch_nemo.cli.commands.certify", "prove and attack a checkpoint's robustness"),
    "export": Command("torch_nemo.cli.commands.export", "write a checkpoint's network as ONNX"),
}
EXTRA_PACKAGES = {
    "PIL",
    "filelock",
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
# PyTorch's allocators raise a RuntimeError, which only its text tells from others.
_NO_MEMORY = re.compile(
    r"can(no|')t allocate memory|not enough memory|out of memory|bad.alloc", re.IGNORECASE
)


def main(argv: Sequence[str] | None = None) -> int:
    """Run ``torch-nemo`` with ``argv`` (by default the command line), and return the exit status."""
    args = list(sys.argv[1:] if argv is None else argv)
    with tolerant_streams():
        return _run(_parser().parse_args(args[:1] or ["--help"]).command, args[1:])


def _run(name: str, flags: list[str]) -> int:
    standard, warnings.formatwarning = warnings.formatwarning, _format_warning
    try:
        getattr(_imported(COMMANDS[name].module), name)(flags)
    except ModuleNotFoundError as error:
        package = (error.name or "").partition(".")[0]
        if package == "onnxscript":
            return _fail(str(error))
        if package not in EXTRA_PACKAGES:
            raise
        return _fail(
            f"'{name}' needs {package}, from the experiments extra. In a clone of torch-nemo, run: "
            "pip install '.[experiments]'"
        )
    except Exception as error:
        message = _explain(error)
        if message is None or os.environ.get("TORCH_NEMO_DEBUG"):
            raise
        return _fail(message)
    finally:
        warnings.formatwarning = standard
    return 0


def _imported(module: str) -> ModuleType:
    """Lightning's import makes many objects and little garbage, so pausing the collector saves seconds."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        return importlib.import_module(module)
    finally:
        if was_enabled:
            gc.enable()


def _explain(error: Exception) -> str | None:
    """The line for an error that the user can mend, or None for a bug."""
    for cause in _causes(error):
        if _is_out_of_memory(cause):
            asked = re.search(r"tried to allocate ([\d.]+ \w+)", str(cause), re.IGNORECASE)
            detail = f"could not allocate {asked[1]}" if asked else str(cause)
            return (
                f"out of memory{f' ({detail})' if detail else ''}. "
                "Use a smaller model, batch or data set, or allow the process more memory."
            )
        if isinstance(cause, UnicodeEncodeError) and not cause.encoding.startswith("utf"):
            return f"the locale's encoding cannot express {cause.object!r}. Set PYTHONUTF8=1 and run again."
    return str(error) if isinstance(error, MISTAKES) else None


def _causes(error: BaseException | None) -> Iterator[BaseException]:
    """The error and those behind it, since a reader may take a lack of memory for a bad input."""
    while error is not None:
        yield error
        error = error.__cause__


def _is_out_of_memory(error: BaseException) -> bool:
    if isinstance(error, OSError):
        return error.errno == errno.ENOMEM
    if isinstance(error, RuntimeError):
        return _NO_MEMORY.search(str(error)) is not None
    return isinstance(error, MemoryError)


def _format_warning(message: Warning | str, *unused: object, **also_unused: object) -> str:
    return f"torch-nemo: warning: {message}\n"


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="torch-nemo",
        description="Train and study deep equilibrium networks.",
        epilog="'torch-nemo COMMAND --help' lists the options of a command.",
    )
    parser.add_argument(
        "--version", action="version", version=f"%(prog)s {__version__} ({backends.describe()})"
    )
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for name, command in COMMANDS.items():
        commands.add_parser(name, help=command.summary)
    return parser


def _fail(message: str) -> int:
    print("torch-nemo: error:", textwrap.shorten(message, 1000), file=sys.stderr)
    return 2
