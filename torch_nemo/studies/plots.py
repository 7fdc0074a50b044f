"""The figure of a convergence study."""

import math
import textwrap

from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from torch_nemo.studies.convergence import Curves, Study


def draw(study: Study, results: list[Curves]) -> Figure:
    columns = min(2, len(results))
    rows = math.ceil(len(results) / columns)
    figure = Figure(figsize=(11, 3.7 * rows + 1.2), layout="constrained")
    for index, result in enumerate(results, 1):
        axes = figure.add_subplot(rows, columns, index, yscale="log", xlabel="iteration")
        axes.set_title(f"{result.title}\n{result.facts}", fontsize=10, parse_math=False)
        axes.set_ylabel(r"$\Vert x - \phi(Ax + c) \Vert_\infty$")
        longest = max(len(curve.residuals) for curve in result.curves)
        handles = []
        for order, curve in enumerate(result.curves):
            color, residuals = f"C{order}", [max(value, study.residual / 100) for value in curve.residuals]
            # Curves often coincide, so each is thinner than the one that it may cover.
            width = max(1.2, 4 - 1.8 * order)
            handles += axes.plot(range(1, len(residuals) + 1), residuals, color, lw=width, label=curve.label)
            if 0 < curve.factor < 1:
                steps = min(longest, math.log(study.residual / 100 / residuals[0]) / math.log(curve.factor))
                axes.plot([1, 1 + steps], [residuals[0], residuals[0] * curve.factor**steps], f"{color}:")
        axes.set_ylim(bottom=study.residual)
        axes.grid(alpha=0.3)
    handles.append(Line2D([], [], color="gray", linestyle=":", label="proved rate, from the first residual"))
    figure.legend(handles=handles, loc="outside lower center", ncols=3, frameon=False)
    if study.caption:
        figure.suptitle(textwrap.fill(study.caption, 125), fontsize=11, parse_math=False)
    return figure
