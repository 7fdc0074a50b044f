"""Train the dense model with each splitting method, and plot accuracy and iterations against time.

Takes ``--out DIR`` and any flag of ``torch-nemo fit``.
"""

import argparse
import csv
from pathlib import Path

from matplotlib.figure import Figure

from torch_nemo.cli import main
from torch_nemo.cli.outputs import free_stem, print_table

CONFIG = Path(__file__).resolve().parents[1] / "configs" / "mnist_dense.yaml"
SOLVERS = ("forward_step", "forward_backward", "peaceman_rachford")
PANELS = {
    "val_accuracy": "validation accuracy",
    "forward_iterations": "iterations per forward solve",
    "backward_iterations": "iterations per backward solve",
}


def train(solver: str, folder: Path, flags: list[str]) -> dict[str, list[float]]:
    options = [f"--model.layers.solver={solver}", f"--trainer.default_root_dir={folder / solver}"]
    if status := main(["fit", f"--config={CONFIG}", "--data.val_size=5000", *flags, *options]):
        raise SystemExit(status)
    with (folder / solver / "metrics.csv").open(encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    return {column: [float(row[column]) for row in rows] for column in ("seconds", *PANELS)}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    parser.add_argument("--out", type=Path, default=Path("runs"))
    args, flags = parser.parse_known_args()
    folder = free_stem(args.out, "solvers")
    runs = {solver: train(solver, folder, flags) for solver in SOLVERS}

    figure = Figure(figsize=(11, 3.4), layout="constrained")
    for axes, (column, title) in zip(figure.subplots(1, 3), PANELS.items(), strict=True):
        for solver, run in runs.items():
            axes.plot(run["seconds"], run[column], marker=".", label=solver)
        axes.set(title=title, xlabel="seconds of training")
        axes.grid(alpha=0.3)
    figure.axes[0].legend()
    figure.savefig(folder / "solvers.png", dpi=110)
    rows = [[solver, *(f"{values[-1]:.4g}" for values in run.values())] for solver, run in runs.items()]
    print_table(["in the last epoch", "seconds", *PANELS.values()], rows)
