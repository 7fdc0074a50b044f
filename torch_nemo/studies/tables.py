"""The figures of a convergence study, as a printed table and as a CSV file."""

import csv
from pathlib import Path

from torch_nemo.operators.base import largest, smallest
from torch_nemo.studies.convergence import Curve, Curves, Study


def table(study: Study, results: list[Curves]) -> str:
    width = max(len(curve.label) for result in results for curve in result.curves)
    headings = ["step".rjust(14), "proved factor", f"steps to {study.residual:g}"]
    headings += ["milliseconds"] * study.time
    if study.backward:
        headings += ["backward steps", *["milliseconds"] * study.time]

    def row(label: str, cells: list[str]) -> str:
        aligned = [cell.rjust(len(heading)) for cell, heading in zip(cells, headings, strict=True)]
        return "  ".join(["", label.ljust(width), *aligned])

    lines = []
    for result in results:
        lines += ["", f"{result.title}: {'; '.join(result.facts.splitlines())}", row("", headings)]
        for index, curve in enumerate(result.curves):
            cells = _proved(curve) + _cost(curve, study.time)
            if study.backward:
                cells += _cost(result.backward[index], study.time)
            lines.append(row(curve.label, cells))
    return "\n".join([*lines, "", study.caption]).strip()


def _proved(curve: Curve) -> list[str]:
    if curve.proved is None:
        return ["-", "none"]
    ends = dict.fromkeys(f"{end(curve.proved.step):.3f}" for end in (smallest, largest))
    return [" to ".join(ends), f"{curve.proved.factor:.4f}"]


def _cost(curve: Curve, is_timed: bool) -> list[str]:
    """The steps to the study's residual, and their time."""
    steps = "diverged" if curve.diverged else f"{'' if curve.reached else 'over '}{len(curve.residuals)}"
    time = f"{1000 * curve.timings[-1].seconds:.2f}" if curve.reached and curve.timings else "-"
    return [steps, time] if is_timed else [steps]


def write_csv(study: Study, results: list[Curves], path: Path) -> None:
    """A row for each step of each trace, and one with ``seconds`` for each timed solve."""
    columns = ["panel", "method", "iteration", "residual"]
    columns += ["solve"] * study.backward + ["seconds", "backend"] * study.time
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, columns, extrasaction="ignore")
        writer.writeheader()
        for result in results:
            for solve, curves in (("forward", result.curves), ("backward", result.backward)):
                for curve in curves:
                    names = {"panel": result.title, "method": curve.label, "solve": solve}
                    for steps, residual in enumerate(curve.residuals, 1):
                        writer.writerow({**names, "iteration": steps, "residual": residual})
                    for timing in curve.timings:
                        writer.writerow({**names, "iteration": timing.steps, **timing._asdict()})
