"""Print the tables of ``docs/series-results.md``: our configs and their rivals on three systems.

Each rival is tuned on validation data by ``experiments/series/search.py``, which prints its trials.
The REN needs the ``comparisons`` extra.
"""

import argparse
import statistics
from pathlib import Path
from typing import Any

import torch

from series.runs import Scores, Setting, read_config, run
from series.search import SIZES, Budget, tune
from torch_nemo.cli.terminal.outputs import print_table

#: Each config, with the unit of its errors, how many of those make a volt, and the length of its trials.
SYSTEMS = {
    "cascaded_tanks": ("V", 1, Budget(trial=4, finalist=16)),
    "wiener_hammerstein": ("mV", 1000, Budget(trial=8, finalist=27)),
    "silverbox": ("mV", 1000, Budget(trial=8, finalist=22)),
}


def over_seeds(config: dict[str, Any], setting: Setting, seeds: int) -> list[Scores]:
    """The test scores. The first seed is timed, and the others take as many steps as it did."""
    first = run(config, setting, 0, "test")
    same_steps = setting._replace(seconds=None, steps=first.steps)
    return [first, *(run(config, same_steps, seed, "test") for seed in range(1, seeds))]


def row(setting: Setting, found: list[Scores], scale: float) -> list[str]:
    errors = [scale * scores.rmse for scores in found]
    return [
        setting.kind,
        f"{statistics.median(errors):.3g}",
        f"{min(errors):.3g} to {max(errors):.3g}",
        f"{max(scores.parameters for scores in found):,}",
        f"{found[0].seconds:.0f}",
        f"{found[0].steps:,}",
        ", ".join(f"{name} {value}" for name, value in list(setting._asdict().items())[1:] if value),
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--root", type=Path, default=Path("data"), help="the folder of the three CSV files")
    parser.add_argument("--systems", nargs="+", choices=SYSTEMS, default=list(SYSTEMS))
    parser.add_argument("--rivals", nargs="*", choices=SIZES, default=list(SIZES))
    parser.add_argument("--seeds", type=int, default=5)
    args = parser.parse_args()
    torch.set_num_threads(1)
    for name in args.systems:
        (unit, scale, budget), config = SYSTEMS[name], read_config(name, args.root)
        ours = over_seeds(config, Setting("ours"), args.seeds)
        rows = [row(Setting("ours"), ours, scale)]
        for kind in args.rivals:
            setting = tune(config, kind, budget, ours[0].seconds)
            rows.append(row(setting, over_seeds(config, setting, args.seeds), scale))
        print_table([name, f"test RMSE, {unit}", "range", "parameters", "seconds", "steps", "chosen"], rows)
