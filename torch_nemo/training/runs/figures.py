"""A run's figures: the rows of ``metrics.csv``, the summary, and the lines that are printed of both."""

import csv
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch

from torch_nemo.training.learner import Learner
from torch_nemo.training.networks.building import count_parameters

Row = dict[str, float]

#: The shares that a test prints if it has them, by their names after ``test_``.
SHARES = {"accuracy": "accuracy", "balanced_accuracy": "balanced accuracy", "auc": "AUC"}
#: Likewise the errors of a regression, which are in the target's units.
ERRORS = {"rmse": "root mean squared error", "mae": "mean absolute error"}


def write_metrics(path: Path, epochs: list[Row], steps: list[Row]) -> None:
    """An epoch's row comes after those of its steps."""
    columns = list(dict.fromkeys(name for row in (*epochs, *steps) for name in row))
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, columns)
        writer.writeheader()
        writer.writerows(sorted((*steps, *epochs), key=lambda row: row["step"]))


def read_epochs(path: Path) -> list[Row]:
    """The epochs' rows; none if there is no such file."""
    if not path.is_file():
        return []
    with path.open(newline="", encoding="utf-8") as file:
        rows = [row for row in csv.DictReader(file) if not row.get("train_loss_step")]
    return [{name: _number(text) for name, text in row.items() if text} for row in rows]


def summarise(model: Learner, test_figures: Row, last_epoch: Row, targets: Sequence[str]) -> dict[str, Any]:
    """The test's figures, and the validation scores of the epoch that was kept."""
    best = model.best_epoch.best
    kept = (
        last_epoch if best is None else {f"val_{name}": rounded(score) for name, score in best.scores.items()}
    )
    summary: dict[str, Any] = dict(test_figures)
    for number, target in enumerate(targets, start=1):
        if f"test_rmse_{number}" in test_figures:
            summary.setdefault(f"test_rmse_{target}", test_figures[f"test_rmse_{number}"])
    for name in SHARES | ERRORS:
        if f"test_{name}" in test_figures or f"val_{name}" in kept:
            summary[f"val_{name}"] = kept.get(f"val_{name}")
    if best is not None:
        summary["best_epoch"] = best.epoch
    summary["parameters"] = count_parameters(model)
    return summary | {"training_seconds": last_epoch.get("seconds"), "epochs": last_epoch.get("epoch")}


def result_lines(summary: dict[str, Any], targets: Sequence[str], epsilon: float | None) -> list[str]:
    lines = []
    if "best_epoch" in summary:
        epoch = summary["best_epoch"] or "0, the linear model that training started from"
        lines.append(f"Best epoch by validation: {epoch}")
    for titles, form in ((SHARES, ".2%"), (ERRORS, ".6g")):
        for name, title in titles.items():
            if f"test_{name}" in summary:
                lines.append(f"Test {title}: {summary[f'test_{name}']:{form}}")
    for number, target in enumerate(targets, start=1):
        if f"test_rmse_{number}" in summary:
            lines.append(f"Test {ERRORS['rmse']} of {target}: {summary[f'test_rmse_{number}']:.6g}")
    if "test_linear_rmse" in summary:
        lines.append(f"Test {ERRORS['rmse']} of the linear model alone: {summary['test_linear_rmse']:.6g}")
    if "certified_accuracy" in summary:
        lines.append(f"Certified at ε = {epsilon}: {summary['certified_accuracy']:.2%}")
    return lines


def epoch_line(row: Row) -> str:
    formats = {"loss": ".4f", "accuracy": ".2%", "certified_accuracy": ".2%", "auc": ".2%", "rmse": ".4g"}
    names = {f"{stage}_{figure}": form for figure, form in formats.items() for stage in ("train", "val")}
    figures = [
        f"{name} {row[name]:{form}}" for name, form in names.items() if name in row and name != "train_auc"
    ]
    return f"Epoch {row['epoch']}: {', '.join(figures)}, {row['seconds']:.1f} s"


def rounded(value: float) -> float:
    """The value as Lightning logs it, in float32, cut to the digits which that holds."""
    return float(f"{torch.tensor(value, dtype=torch.float32).item():.6g}")


def _number(text: str) -> float:
    return int(text) if text.isdigit() else float(text)
