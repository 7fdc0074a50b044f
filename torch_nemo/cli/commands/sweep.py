"""``torch-nemo sweep``."""

import argparse
import shlex
import time
import warnings
from pathlib import Path

from filelock import FileLock, Timeout

from torch_nemo.cli.commands.train import checked_options
from torch_nemo.cli.options.given import GivenOptions
from torch_nemo.cli.sweeps.child import fit_in_child
from torch_nemo.cli.sweeps.grid import Point, grid
from torch_nemo.cli.sweeps.planned import LOG, PlannedRun
from torch_nemo.cli.terminal.signals import stoppable
from torch_nemo.training.runs.folders import DEFAULT_ROOT

#: Of what a run prints, the sweep shows the lines that start so. The run's log has them all.
_SHOWN = ("Epoch", "Test", "Certified", "torch-nemo: warning")


@stoppable(lambda: "Run the same command again to go on.")
def sweep(flags: list[str]) -> None:
    """Check every run of a grid, and then train those that have not finished."""
    options, shared = _parser().parse_known_args(flags)
    root = GivenOptions(shared).values.get("trainer.default_root_dir") or DEFAULT_ROOT
    out = Path(options.out).expanduser() if options.out else Path(root) / "sweep"
    runs = _planned(grid(options.vary), shared, out)
    print(f"Sweep: {out}, where {sum(run.is_finished for run in runs)} of {len(runs)} runs have finished")
    out.mkdir(parents=True, exist_ok=True)
    try:
        with FileLock(out / ".lock", timeout=0):
            failed = _train(runs)
    except Timeout as error:
        raise ValueError(f"another sweep is running in {out}") from error
    if len(failed) < len(runs):
        print(f"Compare the runs with: {shlex.join(['torch-nemo', 'compare', str(out)])}")
    if failed:
        raise ChildProcessError(
            f"{len(failed)} of {len(runs)} runs failed, and the same command tries them again: "
            + "; ".join(run.point.title for run in failed)
        )


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="torch-nemo sweep",
        usage="%(prog)s --vary KEY=A,B,... [--vary ...] [--out FOLDER] [any flag of fit]",
        description="Train each combination of some options. Started again, it skips what has finished, and "
        "resumes what has not. 'torch-nemo fit --help' lists the options.",
        allow_abbrev=False,
    )
    parser.add_argument(
        "--vary",
        action="append",
        default=[],
        metavar="KEY=A,B,...",
        help="an option of fit and its values, such as model.layers.all.gamma=0.5,0.9 or seed_everything=0,1",
    )
    parser.add_argument("--out", metavar="FOLDER", help="where each run gets a folder; by default runs/sweep")
    return parser


def _planned(points: list[Point], shared: list[str], out: Path) -> list[PlannedRun]:
    """Build each run's data, model and trainer, so that a mistake shows before any is trained."""
    runs = []
    notes: dict[str, None] = {}
    built: set[tuple[str, ...]] = set()
    for point in points:
        flags = point.flags(shared)
        apart_from_seed = tuple(text for key, text in point.values.items() if key != "seed_everything")
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # The run itself gives them.
                options, own_notes = checked_options(flags, builds=apart_from_seed not in built)
        except (ValueError, TypeError, OSError) as error:
            raise ValueError(f"with {point.title}: {error}" if point.values else str(error)) from error
        built.add(apart_from_seed)
        notes |= dict.fromkeys(own_notes)
        if options["ckpt_path"]:  # "last" would mean another file in the run's own folder.
            flags.append(f"--ckpt_path={options['ckpt_path']}")
        runs.append(PlannedRun(point, out / point.folder_name, flags, options))
        runs[-1].check_folder()
    for note in notes:
        print(f"Note: {note}")
    return runs


def _train(runs: list[PlannedRun]) -> list[PlannedRun]:
    """Returns the runs that failed."""
    failed = []
    durations: list[float] = []
    for number, run in enumerate(runs, start=1):
        heading = f"[{number}/{len(runs)}] {run.point.title}"
        if run.is_finished:
            print(f"{heading}: skipped, since it has finished")
            continue
        if run.can_resume:
            heading += ": resuming"
        if durations:
            waiting = sum(not each.is_finished for each in runs[number - 1 :])
            heading += f" (about {_duration(waiting * sum(durations) / len(durations))} to go)"
        print(heading, flush=True)
        started = time.monotonic()
        reason = fit_in_child(run.prepare(), run.folder / LOG, _show)
        if reason is None:
            durations.append(time.monotonic() - started)
        else:
            print(f"    Failed: {reason}. See {run.folder / LOG}", flush=True)
            failed.append(run)
    return failed


def _show(line: str) -> None:
    if line.startswith(_SHOWN):
        print(f"    {line}", flush=True)


def _duration(seconds: float) -> str:
    return f"{seconds:.0f} s" if seconds < 120 else f"{seconds / 60:.0f} min"
