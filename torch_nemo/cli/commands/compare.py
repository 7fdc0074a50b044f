"""``torch-nemo compare``."""

import argparse
import json
from pathlib import Path

from torch_nemo.cli.options.files import load_file, naming
from torch_nemo.cli.sweeps.planned import ASKED
from torch_nemo.cli.terminal.outputs import print_table
from torch_nemo.cli.terminal.signals import stoppable
from torch_nemo.cli.terminal.spreadsheets import write_csv
from torch_nemo.training.runs.comparison import Comparison, FinishedRun
from torch_nemo.training.runs.comparison_plot import draw_comparison
from torch_nemo.training.runs.figures import read_epochs
from torch_nemo.training.runs.folders import CHECKPOINT, CONFIG, METRICS, SUMMARY


@stoppable()
def compare(flags: list[str]) -> None:
    """Print, write and draw a row for each combination of options, with the seeds pooled."""
    parser = argparse.ArgumentParser(
        prog="torch-nemo compare",
        description="Compare finished runs, with a row for each combination of the options that differ. It "
        "writes compare.csv and compare.png into the first folder.",
    )
    parser.add_argument("folders", nargs="+", metavar="FOLDER", help="a run's folder, or one with runs in it")
    roots = [Path(name).expanduser() for name in parser.parse_args(flags).folders]
    found = {folder.resolve(): folder for root in roots for folder in _run_folders(root)}.values()
    finished = [folder for folder in found if (folder / SUMMARY).is_file()]
    if not finished:
        raise ValueError(f"no run in {', '.join(map(str, roots))} has finished: none has a {SUMMARY}")
    comparison = Comparison.of([_read(folder) for folder in finished])
    print_table(*comparison.printed())
    print("Each figure is the mean over a row's runs, with their range. Steps are those of a solve.")
    for folder in found:
        if folder not in finished:
            print(f"Left out, since it has not finished: {folder}")
    write_csv(roots[0] / "compare.csv", comparison.columns())
    draw_comparison(comparison).savefig(roots[0] / "compare.png", dpi=110)
    print(f"Wrote {roots[0] / 'compare.csv'} and .png")


def _run_folders(root: Path) -> list[Path]:
    if not root.is_dir():
        raise FileNotFoundError(f"there is no folder at {root}")
    marked = sorted(path.parent for name in (CONFIG, ASKED) for path in root.rglob(name))
    # Lightning's loggers, too, may write a file of the config's name.
    runs = [each for each in marked if any((each / name).exists() for name in (SUMMARY, CHECKPOINT, ASKED))]
    if not runs:
        raise ValueError(f"{root} holds no run: no folder in it has a {CONFIG} and a {SUMMARY}")
    return runs


def _read(folder: Path) -> FinishedRun:
    config = load_file(folder / CONFIG)
    with naming(folder / SUMMARY):
        summary = json.loads((folder / SUMMARY).read_text(encoding="utf-8-sig"))
    with naming(folder / METRICS):
        epochs = read_epochs(folder / METRICS)
    if not (isinstance(config, dict) and isinstance(summary, dict)):
        raise ValueError(f"{folder} has a {CONFIG} or a {SUMMARY} that no run wrote")
    return FinishedRun(config, summary, epochs)
