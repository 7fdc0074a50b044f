"""Time the models that ``graph_results.py mazes`` has left on a maze of a million cells, and draw it."""

import argparse
import time
from pathlib import Path

import numpy as np
import torch
from matplotlib.colors import Normalize, to_rgba
from matplotlib.figure import Figure
from torch import Tensor

from graphs.figures import BY_DISTANCE, INK, WRONG, distances
from graphs.runs import Run
from torch_nemo.cli.terminal.outputs import print_table
from torch_nemo.training.readers.graphs.labelled import LabelledGraph


def shuffled(graph: LabelledGraph) -> LabelledGraph:
    """The same maze, with its cells numbered at random."""
    order = torch.randperm(len(graph.labels), generator=torch.Generator().manual_seed(0))
    edge_index = order.argsort()[graph.edge_index]
    return graph._replace(features=graph.features[order], edge_index=edge_index, labels=graph.labels[order])


@torch.no_grad()
def timed(model: torch.nn.Module, graph: LabelledGraph) -> tuple[Tensor, float]:
    """Which cells the model gets wrong, and its seconds."""
    start = time.perf_counter()
    logits = model(graph.features, graph.edge_index)
    return logits.argmax(1) != graph.labels, time.perf_counter() - start


def draw(graph: LabelledGraph, wrong: Tensor, side: int) -> Figure:
    hops = distances(graph)
    scale = Normalize(0, hops[np.isfinite(hops)].max())
    colours = np.where(np.isfinite(hops)[:, None], BY_DISTANCE(scale(hops)), to_rgba("#f1f3f5"))
    colours[wrong.numpy()] = to_rgba(WRONG)
    figure = Figure(figsize=(8, 7.2), layout="constrained")
    axes = figure.add_subplot()
    image = axes.imshow(colours.reshape(side, side, 4), cmap=BY_DISTANCE, norm=scale)
    axes.scatter(*divmod(hops.argmin(), side)[::-1], s=330, marker="*", color="#ffd43b", edgecolors=INK)
    axes.set_title(
        f"The cells that one layer finds from the star: {int(wrong.sum()):,} of {side**2:,} are wrong"
    )
    axes.set_axis_off()
    figure.colorbar(image, shrink=0.6, label="steps from the star")
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=Path, default="runs/graphs", help="the --out of graph_results.py")
    parser.add_argument("--out", type=Path, default="docs/figures")
    parser.add_argument("--side", type=int, default=1000)
    options, rows = parser.parse_args(), []
    maze = Run("mazes", 0).data(test_side=options.side, test_mazes=1).graphs["test"]
    for seed in range(5):
        model = Run("mazes", seed).saved_model(options.runs)
        results = [timed(model, each) for each in (maze, shuffled(maze))]
        rows.append(
            [seed, *(cell for wrong, taken in results for cell in (int(wrong.sum()), f"{taken:.1f}"))]
        )
        if seed == 0:
            draw(maze, results[0][0], options.side).savefig(options.out / "million_maze.png", dpi=110)
    print_table(["seed", "cells wrong", "seconds", "wrong if shuffled", "seconds if shuffled"], rows)
