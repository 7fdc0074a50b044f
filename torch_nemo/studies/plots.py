"""The figure of a convergence study."""

import math

from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from torch_nemo.studies.convergence import Curve, Curves, Study
from torch_nemo.studies.residuals import draw_residuals, plot_convergence
from torch_nemo.studies.typesetting import PaperFigure, typeset

_FORWARD = r"$\Vert x - \phi(Ax + c) \Vert_\infty$"
_BACKWARD = r"$\Vert w - J(A^\top w + g) \Vert_\infty$"
#: About how many characters of a title or of a legend fit into an inch.
_LETTERS_AN_INCH = 11.4


def draw(study: Study, results: list[Curves]) -> PaperFigure:
    """Two plots to a row. A backward solve stands beside its forward one."""
    views = [
        (result, is_timed, is_backward)
        for result in results
        for is_timed in (False, True)[: 1 + study.time]
        for is_backward in (False, True)[: 1 + study.backward]
    ]
    columns = min(2, len(views))
    rows = math.ceil(len(views) / columns)
    width, height = study.figsize or (11, 3.7 * rows + 1.2)
    letters = max(1, int(_LETTERS_AN_INCH * width))
    figure = PaperFigure(figsize=(width, height), layout="constrained")
    handles: dict[tuple[int, object], Line2D] = {}
    has_rates = False
    for index, (result, is_timed, is_backward) in enumerate(views, 1):
        axes = figure.add_subplot(rows, columns, index)
        curves = result.backward if is_backward else result.curves
        if is_timed:
            _draw_times(axes, curves)
        else:
            _draw_steps(axes, curves)
        handles |= {(order, line.get_label()): line for order, line in enumerate(axes.lines)}
        if not (is_timed or is_backward):
            has_rates |= _draw_proved_rates(axes, curves, study.residual)
        title = f"{result.title}\n{'the backward solve' if is_backward else result.facts}"
        axes.set_title(typeset(title, max(1, letters // columns)), fontsize=10)
        axes.set_ylabel(_BACKWARD if is_backward else _FORWARD)
        axes.set_ylim(study.residual, max(axes.get_ylim()[1], 10 * study.residual))
    legend = list(handles.values())
    if has_rates:
        legend.append(
            Line2D([], [], color="gray", linestyle=":", label="proved rate, from the first residual")
        )
    longest = max(len(str(line.get_label())) for line in legend)
    abreast = min(3, max(1, letters // (longest + 2)))
    figure.legend(handles=legend, loc="outside lower center", ncols=abreast, frameon=False)
    if study.caption:
        figure.suptitle(typeset(study.caption, letters), fontsize=11)
    return figure


def _draw_steps(axes: Axes, curves: list[Curve]) -> None:
    for curve in curves:  # Two methods may have the same label.
        plot_convergence({curve.label: curve}, axes)
    axes.legend().remove()  # The figure has one legend for all its plots.


def _draw_times(axes: Axes, curves: list[Curve]) -> None:
    for curve in curves:
        milliseconds = [1000 * timing.seconds for timing in curve.timings]
        line = draw_residuals(axes, curve.label, milliseconds, [timing.residual for timing in curve.timings])
        line.set_marker(".")
    backend = next((timing.backend for curve in curves for timing in curve.timings), None)
    axes.set_xlabel(f"milliseconds, on the {backend} back end" if backend else "milliseconds")
    axes.set_xlim(left=0)


def _draw_proved_rates(axes: Axes, curves: list[Curve], floor: float) -> bool:
    """Returns whether any curve has one."""
    drawn = list(axes.lines)
    longest = max((len(curve.residuals) for curve in curves if not curve.diverged), default=1)
    for curve, line in zip(curves, drawn, strict=True):
        first = curve.residuals[0] if curve.residuals else 0
        if curve.proved is not None and 0 < (factor := curve.proved.factor) < 1 and floor < first < math.inf:
            steps = min(longest, math.log(floor / 100 / first) / math.log(factor))
            axes.plot([1, 1 + steps], [first, first * factor**steps], ":", color=line.get_color())
    return len(axes.lines) > len(drawn)
