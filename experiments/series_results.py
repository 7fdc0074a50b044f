"""Print the tables of ``docs/series-results.md``: our configs and their rivals on three systems.

Each rival tries six settings in short runs. The best on validation data then trains for as long as ours does.
The REN needs ``pip install tsfast ninja``.
"""

import argparse
import itertools
import math
import statistics
import sys
from pathlib import Path

import torch

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from experiments.series.runs import Scores, Setting, run
from torch_nemo.cli.terminal.outputs import print_table

#: Each config, with the unit of its errors and how many of those make a volt.
SYSTEMS = {"cascaded_tanks": ("V", 1), "wiener_hammerstein": ("mV", 1000), "silverbox": ("mV", 1000)}
SIZES = {
    "A = 0": [(8, 0), (16, 0)],
    "LSTM": [(16, 1), (16, 2)],
    "GRU": [(8, 1), (24, 1)],
    "REN": [(4, 8), (12, 24)],
}
RATES = (3e-3, 1e-2, 4e-2)


def attempt(*arguments: object) -> Scores:
    """A run that diverges has an infinite error."""
    try:
        return run(*arguments)
    except ValueError as error:
        if "diverged" not in str(error):
            raise
        return Scores(math.inf, 0, 0)


def row(setting: Setting, found: list[Scores], scale: float) -> list[str]:
    errors = [scale * scores.rmse for scores in found]
    return [
        setting.kind,
        f"{statistics.median(errors):.3g}",
        f"{min(errors):.3g} to {max(errors):.3g}",
        f"{max(scores.parameters for scores in found):,}",
        f"{statistics.median(scores.seconds for scores in found):.0f}",
        "" if setting.size is None else f"size {setting.size}, lr {setting.lr:g}",
    ]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--root", type=Path, default=Path("data"), help="the folder of the three CSV files")
    parser.add_argument("--systems", nargs="+", choices=SYSTEMS, default=list(SYSTEMS))
    parser.add_argument("--kinds", nargs="+", choices=["ours", *SIZES], default=["ours", *SIZES])
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--rival_seeds", type=int, default=3)
    parser.add_argument(
        "--seconds", type=float, help="how long a rival trains, if ours is not among the kinds"
    )
    parser.add_argument("--trial_seconds", type=float, default=8.0, help="how long each setting is tried")
    args = parser.parse_args()
    torch.set_num_threads(1)
    if "ours" not in args.kinds and args.seconds is None:
        parser.error("--seconds is needed unless ours is among the kinds")
    for name in args.systems:
        (unit, scale), rows, seconds = SYSTEMS[name], [], args.seconds
        if "ours" in args.kinds:
            found = [run(name, args.root, Setting("ours"), seed, None, "test") for seed in range(args.seeds)]
            rows.append(row(Setting("ours"), found, scale))
            seconds = seconds or statistics.median(scores.seconds for scores in found)
        for kind in (kind for kind in SIZES if kind in args.kinds):
            settings = [Setting(kind, *pair) for pair in itertools.product(SIZES[kind], RATES)]
            trial = min(args.trial_seconds, seconds)
            best = min(settings, key=lambda setting: attempt(name, args.root, setting, 0, trial, "val").rmse)
            found = [
                attempt(name, args.root, best, seed, seconds, "test") for seed in range(args.rival_seeds)
            ]
            rows.append(row(best, found, scale))
        print_table([name, f"test RMSE, {unit}", "range", "parameters", "seconds", "chosen"], rows)
