"""The picture of a comparison: a line for each row of its table, and a panel for each kind of figure."""

import textwrap
from collections import defaultdict

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from torch_nemo.training.runs.comparison import Comparison, Group, Measure, as_text

_LONGEST_LABEL = 60


def draw_comparison(comparison: Comparison) -> Figure:
    panels = defaultdict(list)
    for measure in comparison.measures:
        panels[measure.panel].append(measure)
    labels = [_label(group) for group in comparison.groups]
    size = 3.3 * len(panels) + 0.08 * max(map(len, labels)) + 0.5, min(1.8 + 0.36 * len(labels), 200)
    figure = Figure(figsize=size, layout="constrained")
    all_axes = figure.subplots(1, max(len(panels), 1), sharey=True, squeeze=False)[0]
    for axes, (title, measures) in zip(all_axes, panels.items(), strict=False):
        for order, measure in enumerate(measures):
            _draw_measure(axes, comparison.groups, measure, 0.6 * ((order + 0.5) / len(measures) - 0.5))
        axes.set_xlabel(title)
        if title.startswith(("steps", "seconds")):
            axes.set_xlim(0, 1.05 * axes.get_xlim()[1])
        if len(measures) > 1:
            axes.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, frameon=False, fontsize=9)
        axes.grid(alpha=0.3)
    all_axes[0].set_yticks(range(len(labels)), labels, parse_math=False)
    all_axes[0].set_ylim(len(labels) - 0.5, -0.5)
    keys = ", ".join(comparison.short_keys()) or "no option"
    heading = f"The runs differ in {keys}. A bar is the range over a line's runs."
    figure.suptitle(textwrap.fill(heading, int(11 * size[0])), fontsize=10, parse_math=False)
    return figure


def _draw_measure(axes: Axes, groups: list[Group], measure: Measure, offset: float) -> None:
    spreads = {row + offset: found for row, group in enumerate(groups) if (found := group.spread(measure))}
    means, lows, highs = (
        [measure.factor * value for value in part] for part in zip(*spreads.values(), strict=True)
    )
    (dots,) = axes.plot(means, list(spreads), "o", markersize=4, label=measure.title.removesuffix(", %"))
    axes.hlines(list(spreads), lows, highs, color=dots.get_color())


def _label(group: Group) -> str:
    text = ", ".join(as_text(value) or "–" for value in group.options.values()) or "all runs"
    return text if len(text) <= _LONGEST_LABEL else f"{text[: _LONGEST_LABEL - 1]}…"
