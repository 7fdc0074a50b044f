"""Time torch-nemo against TorchDEQ, and print the tables of ``docs/speed.md``. Run it on an idle machine."""

import argparse
from pathlib import Path

import torch
from matplotlib.figure import Figure

from benchmarks import contenders, meters, scaling
from benchmarks.cases import cases
from torch_nemo.cli.outputs import free_stem, print_table
from torch_nemo.training import ImageData

PARTS = ("solves", "training", "memory", "growth")


def solves(names: list[str] | None, budget: float, out: Path) -> None:
    try:
        from benchmarks.peer import torchdeq
    except ModuleNotFoundError as error:
        raise SystemExit("This needs TorchDEQ. In a clone, run: pip install '.[benchmark]'") from error
    times, settings = {}, []
    for case in cases():
        if names and case.name not in names:
            continue
        checked, best = torchdeq(case)
        ours, bare = contenders.ours(case), contenders.bare(case)
        field = {"torch-nemo": ours, "TorchDEQ, checked": checked, "TorchDEQ, best": best, "bare loop": bare}
        jobs = {name: entry.job for name, entry in field.items() if entry}
        times[case.name] = meters.medians({**jobs, "our products": meters.products(ours.job)}, budget)
        for name, entry in field.items():
            if entry:
                settings.append([case.name, name, entry.settings, f"{case.error(entry.job()):.0e}"])
    columns = ["torch-nemo", "TorchDEQ, checked", "TorchDEQ, best", "bare loop", "our products"]
    rows = [
        [name, *(f"{1e3 * t[c]:.2f} ({t[c] / t['torch-nemo']:.2f})" if c in t else "" for c in columns)]
        for name, t in times.items()
    ]
    print_table(["ms (and over ours)", *columns], rows)
    print_table(["problem", "contender", "forward and backward settings", "error"], settings)

    figure = Figure(figsize=(9, 3.8), layout="constrained")
    axes = figure.add_subplot(yscale="log", ylabel="time over torch-nemo's")
    for index, column in enumerate(columns):
        bars = {
            k + (index - 2) / 6: t[column] / t["torch-nemo"]
            for k, t in enumerate(times.values())
            if column in t
        }
        axes.bar_label(axes.bar(list(bars), list(bars.values()), 1 / 6, label=column), fmt="%.1f", fontsize=7)
    axes.set_xticks(range(len(times)), list(times))
    figure.legend(loc="outside upper center", ncols=5, frameon=False)
    figure.savefig(f"{free_stem(out, 'speed')}.png", dpi=110)


def training(budget: float) -> None:
    data = ImageData(val_size=8)
    batches = [((x.flatten(1) - data.mean[0]) / data.std[0], y) for x, y in data.train_dataloader()]
    times = scaling.training_step(batches, budget)
    rows = [[name, f"{1e3 * t:.2f}", f"{t / times['Linear + ReLU']:.2f}"] for name, t in times.items()]
    print_table(["training step", "ms", "ratio"], rows)


def memory(out: Path) -> None:
    counts = (10, 30, 100, 300, 1000)
    peaks = scaling.memory(cases()[3], counts)
    print_table(
        ["peak MB at iterations", *counts], [[k, *(f"{b / 1e6:.2f}" for b in v)] for k, v in peaks.items()]
    )
    figure = Figure(figsize=(5, 3.2), layout="constrained")
    axes = figure.add_subplot(xscale="log", yscale="log", xlabel="iterations", ylabel="peak memory (MB)")
    for name, values in peaks.items():
        axes.plot(counts, [value / 1e6 for value in values], marker="o", label=name)
    axes.legend()
    figure.savefig(f"{free_stem(out, 'memory')}.png", dpi=110)


def growth(budget: float) -> None:
    rows = []
    for n, batch in ((1000, 256), (1000, 2560), (10_000, 256)):
        solve, floor, peak, operands = scaling.growth(n, batch, budget)
        figures = [
            f"{1e3 * solve:.0f}",
            f"{solve / floor:.2f}",
            f"{peak / 1e6:.0f}",
            f"{peak / operands:.1f}",
        ]
        rows.append([f"{n}, {batch}", *figures])
    print_table(["n, batch", "ms", "over its products", "peak MB", "over one product's operands"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("runs"), help="the folder for the plots")
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--problems", nargs="+", choices=[case.name for case in cases()])
    parser.add_argument("--seconds", type=float, default=6.0, help="how long to time each row")
    args = parser.parse_args()
    print(f"torch {torch.__version__}, CPU, {torch.get_num_threads()} threads\n")
    if "solves" in args.parts:
        solves(args.problems, args.seconds, args.out)
    if "training" in args.parts:
        training(args.seconds)
    if "memory" in args.parts:
        memory(args.out)
    if "growth" in args.parts:
        growth(args.seconds)
