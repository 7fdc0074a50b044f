"""Draw a large maze as two models see it, and accuracy against distance.

It reads the weights that ``graph_results.py mazes`` and ``graph_results.py chains`` have left.
"""

import argparse
from pathlib import Path

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import LinearSegmentedColormap, Normalize, to_rgba
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from scipy.sparse import coo_matrix
from scipy.sparse.csgraph import dijkstra

from graphs.results import TABLES
from graphs.runs import Run
from torch_nemo.training.readers.graphs.labelled import LabelledGraph

INK, WALLED_OFF, WRONG, BLUE = "#1b2430", "#dfe3e8", "#f2a08a", "#1d5fb4"
BY_DISTANCE = LinearSegmentedColormap.from_list("distance", ["#13205e", BLUE, "#12a0b0", "#4cc38a"])
BY_DEPTH = {10: "#f2c078", 30: "#ec8f4e", 100: "#cf4f36", 300: "#7d2a3a"}


def distances(graph: LabelledGraph) -> np.ndarray:
    """Each node's hops from the nearest node that has a feature; infinite if none reaches it."""
    nodes = len(graph.labels)
    adjacency = coo_matrix((np.ones(graph.edge_index.shape[1]), graph.edge_index.numpy()), (nodes, nodes))
    return dijkstra(adjacency, indices=graph.features.any(1).nonzero()[:, 0].numpy(), min_only=True)


@torch.no_grad()
def correct(run: Run, folder: Path, graph: LabelledGraph) -> np.ndarray:
    """Which nodes the run's model gets right."""
    logits = run.saved_model(folder).network(graph.features, graph.edge_index, graph.batch)
    return (logits.argmax(1) == graph.labels).numpy()


def first_runs(task: str) -> dict[int | None, Run]:
    """Seed 0 of each model, by its depth; the equilibrium's is None."""
    runs = [Run(task, 0, explicit) for explicit in TABLES[task].runs]
    return {run.explicit and run.explicit.recipe.depth: run for run in runs if run.model_name != "shared"}


def draw_maze(axes: Axes, graph: LabelledGraph, right: np.ndarray, shades: ScalarMappable) -> None:
    """The passages, in the colour of the model's answer at their ends."""
    side, hops = round(len(right) ** 0.5), distances(graph)
    places = np.stack([np.arange(side**2) % side, np.arange(side**2) // side], 1)
    colours = np.where(np.isfinite(hops)[:, None], shades.to_rgba(hops), to_rgba(WALLED_OFF))
    colours[~right] = to_rgba(WRONG)
    # Each edge is listed both ways, and each way draws the half at its source.
    sources, targets = graph.edge_index.numpy()
    halves = np.stack([places[sources], (places[sources] + places[targets]) / 2], 1)
    widths = np.where(np.isfinite(hops[sources]), 225, 130) / side
    axes.add_collection(LineCollection(halves, colors=colours[sources], linewidths=widths, capstyle="round"))
    axes.scatter(*places[~right].T, s=(225 / side) ** 2, color=WRONG, linewidths=0)  # Some have no passage.
    axes.scatter(*places[hops.argmin()], s=330, marker="*", color="#ffd43b", edgecolors=INK, zorder=3)
    axes.set(xlim=(-1, side), ylim=(side, -1), aspect="equal")
    axes.set_axis_off()


def maze_figure(folder: Path, side: int = 100, depth: int = 100) -> Figure:
    """The first test maze, as the equilibrium and the explicit network of this depth see it."""
    runs = first_runs("mazes")
    graph = runs[None].data(test_side=side, test_mazes=1).graphs["test"]
    hops, reachable = distances(graph), graph.labels.numpy() == 1
    shades = ScalarMappable(Normalize(0, hops[reachable].max()), BY_DISTANCE)
    figure = Figure(figsize=(11, 6.9))
    figure.text(
        0.5, 0.955, "Which cells can be reached from the star?", ha="center", size=19, weight="bold", c=INK
    )
    subtitle = f"Both models were trained on 10×10 mazes only. This one is {side}×{side}."
    figure.text(0.5, 0.915, subtitle, ha="center", size=12, c="#5c6773")
    for left, key, title in ((0.015, None, "1 equilibrium layer"), (0.51, depth, f"{depth} ordinary layers")):
        right = correct(runs[key], folder, graph)
        draw_maze(figure.add_axes((left, 0.085, 0.475, 0.757)), graph, right, shades)
        figure.text(left + 0.005, 0.852, title, size=14, weight="bold", c=INK)
        score = f"{np.sum(~right):,} of {len(right):,} cells wrong"
        figure.text(left + 0.47, 0.852, score, size=13, ha="right", c=BLUE if right.all() else "#c8452b")
    bar = figure.colorbar(shades, figure.add_axes((0.25, 0.045, 0.22, 0.018)), orientation="horizontal")
    bar.outline.set_visible(False)
    bar.ax.tick_params(length=0, labelsize=9, colors=INK)
    figure.text(0.24, 0.046, "found, by steps from the star", ha="right", size=11, c=INK)
    keys = {"wrong": WRONG, "rightly called unreachable": WALLED_OFF}
    handles = [Line2D([], [], color=colour, linewidth=6, label=name) for name, colour in keys.items()]
    figure.legend(
        handles=handles, loc="center left", bbox_to_anchor=(0.55, 0.054), ncols=2, frameon=False, fontsize=11
    )
    return figure


def draw_distances(axes: Axes, task: str, folder: Path, bin_width: int) -> None:
    """Each model's accuracy on the test nodes that the signal can reach, in bins of their distance."""
    runs = first_runs(task)
    graph = runs[None].data().graphs["test"]
    hops = distances(graph)
    shown = np.isfinite(hops) & graph.mask.numpy()
    bins = (hops[shown] // bin_width).astype(int)
    sizes = np.bincount(bins)
    for depth, run in runs.items():
        right = correct(run, folder, graph)
        if (unreachable := np.isinf(hops)).any():
            print(f"{task}, {run.model_name}: {right[unreachable].mean():.2%} of unreachable nodes are right")
        style = (
            {"color": BY_DEPTH[depth]}
            if depth
            else {"color": BLUE, "linewidth": 4, "linestyle": ":", "zorder": 3}
        )
        shares = 100 * np.bincount(bins, right[shown]) / sizes
        axes.stairs(
            shares,
            bin_width * np.arange(len(sizes) + 1),
            baseline=None,
            label=run.model_name,
            **{"linewidth": 2} | style,
        )
    axes.set(ylim=(-4, 104), xlim=(0, None))
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(alpha=0.25)


def distance_figure(folder: Path) -> Figure:
    figure = Figure(figsize=(10, 3.8), layout="constrained")
    chains, mazes = figure.subplots(1, 2)
    draw_distances(chains, "chains", folder, bin_width=5)
    chains.set(title="Chains of 100", xlabel="hops from the first node", ylabel="accuracy, % (chance is 50)")
    draw_distances(mazes, "mazes", folder, bin_width=5)
    mazes.set(
        title="100×100 mazes, after training on 10×10",
        xlabel="hops from the mark",
        ylabel="reachable cells found, %",
    )
    figure.legend(*mazes.get_legend_handles_labels(), loc="outside lower center", ncols=5, frameon=False)
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=Path, default="runs/graphs", help="the --out of graph_results.py")
    parser.add_argument("--out", type=Path, default="docs/figures")
    options = parser.parse_args()
    maze_figure(options.runs).savefig(options.out / "maze.png", dpi=150)
    distance_figure(options.runs).savefig(options.out / "distance.png", dpi=130)
