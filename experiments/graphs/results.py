"""Train a graph task's equilibrium model, from ``configs/``, and explicit networks, and print their table.

Each run leaves its figures and its weights in ``--out``, and is not repeated while they are there.
"""

import argparse
import json
import statistics
from pathlib import Path
from typing import Any, NamedTuple

import torch

from graphs.explicit_networks import GCN, PassingSAGE, Recipe, ResidualSAGE, SharedSAGE
from graphs.runs import Explicit, Run, evaluate, train
from torch_nemo.cli.terminal.outputs import print_table


class Table(NamedTuple):
    """The score to show, and how many runs each model gets. None stands for the config's model."""

    score: str
    runs: dict[Explicit | None, int]


TABLES = {
    "chains": Table(
        "accuracy",
        {
            None: 5,
            Explicit(Recipe(PassingSAGE, 10, 8, "mean"), lr=0.01, epochs=5): 5,
            Explicit(Recipe(PassingSAGE, 30, 8, "mean"), lr=0.01, epochs=5): 5,
            Explicit(Recipe(PassingSAGE, 100, 8, "mean"), lr=0.003, epochs=3): 5,
        },
    ),
    "chains_1000": Table(
        "accuracy",
        {
            None: 5,
            Explicit(Recipe(PassingSAGE, 10, 8, "mean"), lr=0.01, epochs=3): 1,
            Explicit(Recipe(PassingSAGE, 100, 8, "mean"), lr=0.003, epochs=2): 1,
        },
    ),
    "mazes": Table(
        "balanced_accuracy",
        {
            None: 5,
            Explicit(Recipe(SharedSAGE, 30, 8, "max"), lr=0.1, epochs=10): 5,
            Explicit(Recipe(PassingSAGE, 10, 8, "max"), lr=0.1, epochs=10): 5,
            Explicit(Recipe(PassingSAGE, 30, 8, "max"), lr=0.1, epochs=10): 5,
            Explicit(Recipe(PassingSAGE, 100, 8, "max"), lr=0.03, epochs=5): 5,
            Explicit(Recipe(PassingSAGE, 300, 8, "max"), lr=0.01, epochs=5): 1,
        },
    ),
    "minesweeper": Table(
        "auc",
        {
            None: 10,
            Explicit(Recipe(ResidualSAGE, 2, 16, "mean", dropout=0.2), lr=0.04, epochs=12): 3,
            Explicit(Recipe(ResidualSAGE, 8, 16, "mean", dropout=0.2), lr=0.04, epochs=12): 3,
            Explicit(Recipe(ResidualSAGE, 15, 16, "mean", dropout=0.2), lr=0.04, epochs=12): 3,
        },
    ),
    "cora": Table(
        "accuracy",
        {
            None: 5,
            Explicit(Recipe(GCN, 2, 64, "symmetric", dropout=0.6), lr=0.01, epochs=6, weight_decay=0.5): 5,
            Explicit(Recipe(GCN, 4, 64, "symmetric", dropout=0.6), lr=0.01, epochs=6, weight_decay=0.5): 5,
        },
    ),
}
#: The test mazes: how many of each side.
MAZES = {10: 100, 32: 20, 100: 10}


def result(run: Run, data_folder: Path, out: Path) -> dict[str, Any]:
    """The run's figures, from its file or else by training it."""
    path = run.path(out, ".json")
    if not path.exists():
        data = run.data(data_folder)
        model, figures = train(run, data)
        tests = {"test": data}
        if run.task == "mazes":
            tests = {f"{side}×{side}": run.data(test_side=side, test_mazes=n) for side, n in MAZES.items()}
        figures["tests"] = {name: evaluate(model, each.graphs["test"]) for name, each in tests.items()}
        out.mkdir(parents=True, exist_ok=True)
        torch.save(model.state_dict(), run.path(out, ".pt"))
        path.write_text(json.dumps(figures, indent=2), encoding="utf-8")
    return json.loads(path.read_bytes())


def row(results: list[dict[str, Any]], score: str) -> dict[str, object]:
    """One model's line: means over its runs, with the range of each test score."""
    cells: dict[str, object] = {"runs": len(results)}
    cells["validation"] = f"{100 * statistics.mean(each['val'][score] for each in results):.1f}"
    for name in results[0]["tests"]:
        found = [100 * each["tests"][name][score] for each in results]
        low, high = f"{min(found):.1f}", f"{max(found):.1f}"
        cells[name] = f"{statistics.mean(found):.1f}" + ("" if low == high else f" ({low}–{high})")
    last_tests = [[*each["tests"].values()][-1]["cpu_seconds"] for each in results]
    return cells | {
        "parameters": f"{results[0]['parameters']:,}",
        "steps": results[0]["steps"],
        "CPU s": f"{statistics.mean(each['cpu_seconds'] for each in results):.1f}",
        "last test, CPU s": f"{statistics.mean(last_tests):.2f}",
        "peak MB": f"{max(each['peak_bytes'] for each in results) / 1e6:.0f}",
        "warnings": sum(each["unconverged_solves"] for each in results),
    }


def main(args: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("task", choices=TABLES)
    parser.add_argument("--data.root", dest="root", type=Path, default="data", help="the graph files' folder")
    parser.add_argument("--out", type=Path, default="runs/graphs")
    parser.add_argument(
        "--only", nargs="+", help="train only these models, such as equilibrium or '10 layers'"
    )
    options = parser.parse_args(args)
    table, rows = TABLES[options.task], []
    for explicit, count in table.runs.items():
        runs = [Run(options.task, number, explicit) for number in range(count)]
        names = {runs[0].model_name, "explicit" if explicit else "equilibrium"}
        if options.only and names.isdisjoint(options.only):
            continue
        results = [result(run, options.root, options.out) for run in runs]
        rows.append({"model": runs[0].model_name} | row(results, table.score))
    print_table(list(rows[0]), [list(each.values()) for each in rows])
