"""Time torch-nemo against TorchDEQ, and print the tables of ``docs/speed.md``. Run it on an idle machine."""

import argparse
import itertools
from collections.abc import Sequence
from pathlib import Path

import torch
from matplotlib.figure import Figure

from benchmarks import contenders, counts, device, meters, peak, recurrent, scaling
from benchmarks.cases import Case, cases
from benchmarks.scaling import WITH_KERNEL, WITHOUT_KERNEL
from torch_nemo.backends.native import library
from torch_nemo.cli.terminal.outputs import free_stem, print_table
from torch_nemo.training import SampleData

PARTS = (
    "solves",
    "training",
    "memory",
    "growth",
    "peak",
    "graphs",
    "graph-size",
    "cells",
    "counts",
    "rnn",
    "propagation",
)
#: The parts that need the CPU, with the reasons.
CPU_PARTS = {
    "peak": "it compares the kernel with the processor's peak rate",
    "counts": "it counts on the CPU what any device would launch",
}


def solves(problems: list[Case], budget: float, plot: Path) -> None:
    try:
        from benchmarks.peer import torchdeq
    except ModuleNotFoundError as error:
        raise SystemExit("This needs TorchDEQ. In a clone, run: pip install '.[benchmark]'") from error
    times, settings = {}, []
    for case in problems:
        checked, best = torchdeq(case)
        field = {
            WITH_KERNEL: contenders.ours(case),
            WITHOUT_KERNEL: contenders.ours(case, "torch"),
            **contenders.methods(case),
            "TorchDEQ, checked": checked,
            "TorchDEQ, best": best,
            "bare loop": contenders.bare(case),
        }
        times[case.name] = meters.medians({name: entry.job for name, entry in field.items() if entry}, budget)
        for name, entry in field.items():
            if entry:
                miss, megabytes = case.error(entry.job()), meters.peak_bytes(entry.job) / 1e6
                settings.append([case.name, name, entry.settings, f"{miss:.0e}", f"{megabytes:.2f}"])
    columns = list(field)
    rows = [
        [name, *(f"{1e3 * t[c]:.2f} ({t[c] / t['torch-nemo']:.2f})" if c in t else "" for c in columns)]
        for name, t in times.items()
    ]
    print_table(["ms (and over ours)", *columns], rows)
    print_table(["problem", "contender", "forward and backward settings", "error", "peak MB"], settings)
    draw_ratios(times, plot)


def draw_ratios(times: dict[str, dict[str, float]], plot: Path) -> None:
    """How many times as fast as TorchDEQ's best each of our back ends is, on each problem."""
    figure = Figure(figsize=(7, 3.8), layout="constrained")
    axes = figure.add_subplot(xlabel="times as fast as TorchDEQ at its best settings")
    for offset, name in ((-0.2, WITH_KERNEL), (0.2, WITHOUT_KERNEL)):
        ratios = [each["TorchDEQ, best"] / each[name] for each in times.values()]
        bars = axes.barh([row + offset for row in range(len(times))], ratios, 0.4, label=name)
        axes.bar_label(bars, fmt="%.1f", padding=3)
    axes.axvline(1, color="black", linewidth=1, linestyle=":", label="TorchDEQ")
    axes.set_yticks(range(len(times)), list(times))
    axes.invert_yaxis()
    axes.margins(x=0.08)
    axes.legend(loc="lower right")
    figure.savefig(f"{plot}.png", dpi=110)


def training(budget: float) -> None:
    data = SampleData(val_size=8)
    batches = [((x.flatten(1) - data.mean[0]) / data.std[0], y) for x, y in data.train_dataloader()]
    batches = [(device.place(x), device.place(y)) for x, y in batches]
    for n in (100, 512, 1024):
        times = scaling.training_step(batches, n, budget)
        units = times["Linear + ReLU"], times["Equilibrium"]
        rows = [[name, f"{1e3 * t:.2f}", *(f"{t / unit:.2f}" for unit in units)] for name, t in times.items()]
        print_table([f"training step, n = {n}", "ms", "over Linear + ReLU", "over Auto"], rows)
    times = scaling.inference(batches[0][0][0], 100, budget)
    rows = [[name, f"{1e6 * t:.0f}", f"{t / times['Linear + ReLU']:.2f}"] for name, t in times.items()]
    print_table(["inference on one sample, n = 100", "µs", "ratio"], rows)


def memory(out: Path) -> None:
    steps = (10, 30, 100, 300, 1000)
    peaks = scaling.memory(cases()[3], steps)
    print_table(
        ["peak MB at iterations", *steps], [[k, *(f"{b / 1e6:.2f}" for b in v)] for k, v in peaks.items()]
    )
    figure = Figure(figsize=(5, 3.2), layout="constrained")
    axes = figure.add_subplot(xscale="log", yscale="log", xlabel="iterations", ylabel="peak memory (MB)")
    for name, values in peaks.items():
        axes.plot(steps, [value / 1e6 for value in values], marker="o", label=name)
    axes.legend()
    figure.savefig(f"{free_stem(out, 'memory')}.png", dpi=110)


def growth(budget: float) -> None:
    rows = []
    for n, batch in ((1000, 256), (1000, 2560), (10_000, 256)):
        for name, (time, size) in scaling.growth(n, batch, budget).items():
            rows.append([f"{n}, {batch}", name, f"{1e3 * time:.0f}", f"{size / 1e6:.0f}"])
    print_table(["n, batch", "back end", "ms", "peak MB"], rows)


def share_of_peak(budget: float) -> None:
    most = peak.machine_flops()
    rates = {case.name: peak.sweep_flops(case, budget / 6) for case in cases()}
    rows = [[name, f"{rate / 1e9:.0f}", f"{rate / most:.0%}"] for name, rate in rates.items()]
    print_table(["sweeps", "GFLOP/s", f"of the machine's {most / 1e9:.0f}"], rows)


def graph_size(nodes: int) -> None:
    from benchmarks.graphs import training_step

    rows = []
    for on_grid, aggr in itertools.product((False, True), ("mean", "max")):
        step = training_step(nodes, aggr, on_grid)
        steps, peak_size = f"{step.forward_steps} + {step.backward_steps}", f"{step.peak_bytes / 1e9:.1f}"
        rows.append(["grid" if on_grid else "random", aggr, f"{step.seconds:.1f}", steps, peak_size])
    print_table([f"edges of {nodes:,} nodes", "aggr", "seconds", "solver steps", "peak GB"], rows)


def any_cell(budget: float) -> None:
    from benchmarks import cells

    rows = []
    for case in cells.cell_cases():
        field = {
            "default": cells.ours(case, False),
            "tuned": cells.ours(case, True),
            "TorchDEQ": cells.torchdeq(case),
        }
        times = meters.medians({name: contender.job for name, (contender, _) in field.items()}, budget)
        for name, (contender, solve) in field.items():
            evaluations, megabytes = case.evaluations(solve), meters.peak_bytes(contender.job) / 1e6
            rows.append(
                [
                    case.name,
                    name,
                    *evaluations,
                    f"{1e3 * times[name]:.0f}",
                    f"{megabytes:.1f}",
                    contender.settings,
                ]
            )
    print_table(["cell", "contender", "forward", "backward", "ms", "peak MB", "settings"], rows)


def operations_and_waits() -> None:
    tables = {
        ("layer, in a forward and backward pass", "solver steps"): counts.for_layers(),
        ("recurrent network, in a forward and backward pass", "time steps"): recurrent.counted_steps(),
        ("cell, in a forward and backward pass", "solver steps"): counts.for_cells(),
    }
    for titles, found in tables.items():
        rows = [[name, steps, f"{each.operations:.0f}", f"{each.waits:.1f}"] for name, steps, each in found]
        print_table([*titles, "operations", "waits"], rows)


def parts_on_device(parts: Sequence[str]) -> list[str]:
    """Say what differs on a device, and return those of the ``parts`` that run there."""
    print("The kernel runs only on a CPU, so the rows with and without it are the same loop here.")
    print("Convolutions run without TF32, which would keep the other contenders from the accuracy.")
    for part in filter(CPU_PARTS.get, parts):
        print(f"The part {part} is left out, since {CPU_PARTS[part]}. Run it with --device cpu.")
    print()
    return [part for part in parts if part not in CPU_PARTS]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("runs"), help="the folder for the plots")
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--problems", nargs="+", choices=[case.name for case in cases()])
    parser.add_argument("--seconds", type=float, default=6.0, help="how long to time each row")
    parser.add_argument("--nodes", type=int, default=1_000_000, help="the size of the graph-size part")
    parser.add_argument("--device", default="cpu", help="such as cuda or mps; peak and counts need the CPU")
    args = parser.parse_args()
    try:
        device.choose(args.device)
    except ValueError as error:
        parser.error(str(error))
    if device.is_cpu():
        print(f"torch {torch.__version__}, CPU, {torch.get_num_threads()} threads; {library.describe()}\n")
    else:
        print(f"torch {torch.__version__}, {device.name()}")
        torch.backends.cudnn.allow_tf32 = False
        args.parts = parts_on_device(args.parts)
    if "solves" in args.parts:
        chosen = [case for case in cases() if not args.problems or case.name in args.problems]
        solves(chosen, args.seconds, free_stem(args.out, "speed"))
    if "training" in args.parts:
        training(args.seconds)
    if "memory" in args.parts:
        memory(args.out)
    if "growth" in args.parts:
        growth(args.seconds)
    if "peak" in args.parts:
        share_of_peak(args.seconds)
    if "graphs" in args.parts:
        from benchmarks.graphs import graph_cases

        solves(graph_cases(), args.seconds, free_stem(args.out, "graph_speed"))
    if "graph-size" in args.parts:
        graph_size(args.nodes)
    if "cells" in args.parts:
        any_cell(args.seconds)
    if "counts" in args.parts:
        operations_and_waits()
    if "rnn" in args.parts:
        titles = ["units", "sequences", "plain, ms", "oscillating", "nn.LSTM", "tsfast's REN"]
        print_table(titles, list(recurrent.rows(args.seconds)))
    if "propagation" in args.parts:
        from benchmarks import propagation

        print_table(propagation.TITLES, list(propagation.rows(args.seconds)))
