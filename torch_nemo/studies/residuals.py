"""Residuals on a matplotlib axis."""

from collections.abc import Mapping, Sequence
from typing import Protocol

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator
from torch import Tensor

from torch_nemo.studies.typesetting import PaperFigure, typeset

#: A curve that has risen to this multiple of its first residual has diverged, and leaves the axis.
MOST_GROWTH = 1e3


class Traced(Protocol):
    """A solution, or a study's curve."""

    @property
    def trace(self) -> Tensor | None: ...


def plot_convergence(solutions: Mapping[str, Traced], ax: Axes | None = None) -> Axes:
    r"""Draw the residual after each step of some solves, on a logarithmic axis, and return the axes.

    A batch is drawn by its largest residual. Samples that are NaN from the start are left out, and the legend
    counts them. A curve that diverges leaves the axis at a thousand times its first residual.

    Args:
        solutions: A :class:`Solution` for each label, from any solve with ``trace=True``. A label may hold
            mathematics, such as ``$\beta = 0.3$``.
        ax: The axes to draw on. By default they are those of a new pyplot figure, whose ``savefig`` embeds
            TrueType fonts. For axes of your own, or ``PdfPages``, set ``rcParams["pdf.fonttype"] = 42``.

    >>> layer, u = nemo.Equilibrium(3, 4, solver="forward_step"), torch.ones(2, 3)
    >>> axes = plot_convergence({"forward step": layer.solve(u, trace=True)})
    >>> [line.get_label() for line in axes.lines]
    ['forward step']
    >>> axes.figure.savefig("convergence.pdf")
    """
    if not isinstance(solutions, Mapping):
        raise TypeError(
            "solutions must be a dict of labels and solves, such as {'mine': layer.solve(u, trace=True)}; "
            f"got {type(solutions).__name__}"
        )
    if not solutions:
        raise ValueError("solutions is empty, so there is nothing to draw")
    if not isinstance(ax, Axes | None):
        raise TypeError(f"ax must be one matplotlib Axes, or None; got {type(ax).__name__}")
    traces = {label: _trace_of(label, solution) for label, solution in solutions.items()}
    if ax is None:
        from matplotlib import pyplot  # The command never needs it, and it looks for a display.

        ax = pyplot.figure(FigureClass=PaperFigure, layout="constrained").add_subplot()
    for label, trace in traces.items():
        residuals, remark = _largest(trace)
        draw_residuals(ax, f"{label}{remark}", range(1, len(residuals) + 1), residuals)
    ax.set_xlabel(ax.get_xlabel() or "iteration")
    ax.set_ylabel(ax.get_ylabel() or "residual")
    if ax.get_xscale() == "linear":
        ax.xaxis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5, 10], integer=True, min_n_ticks=1))
    ax.legend(loc="upper right")
    return ax


def draw_residuals(ax: Axes, label: str, places: Sequence[float], residuals: Sequence[float]) -> Line2D:
    """Add a curve. The axes grow to hold it only as far as it has not diverged."""
    if ax.get_yscale() != "log":  # Setting it again would undo the ticks that a user has chosen.
        ax.set_yscale("log")
    ax.grid(alpha=0.3)
    # Curves often coincide, so each is thinner than the one that it may cover.
    width = max(1.2, 4 - 1.8 * len(ax.lines))
    (line,) = ax.plot([], [], linewidth=width, label=typeset(label))
    line.set_data(places, residuals)  # Unlike plot, this leaves the limits alone.
    points = np.column_stack([places, residuals]).astype(float)
    points = points[np.isfinite(points[:, 1]) & (points[:, 1] > 0)]
    if len(points) == 1:
        line.set_marker("o")
    if len(points):
        cap = MOST_GROWTH * points[0, 1]
        shown = points[: np.flatnonzero(points[:, 1] <= cap)[-1] + 2]
        ax.update_datalim(shown.clip(max=[np.inf, cap]))
        ax.autoscale_view()
    return line


def _trace_of(label: str, solution: object) -> Tensor:
    trace = getattr(solution, "trace", "absent")
    if trace is None:
        raise ValueError(f"the solve {label!r} has no trace; pass trace=True to it")
    if not isinstance(trace, Tensor):
        raise TypeError(
            f"{label!r} must be a Solution, such as layer.solve(u, trace=True); got {type(solution).__name__}"
        )
    return trace


def _largest(trace: Tensor) -> tuple[list[float], str]:
    """The largest residual after each step, and a remark on the samples that never had one."""
    if trace.numel() == 0:
        return [], ""
    trace = trace.detach().cpu().to(torch.float64).reshape(len(trace), -1)
    has_values = trace.isfinite().any(0)
    if not has_values.any():
        return [], " (NaN)"
    missing = int((~has_values).sum())
    remark = f" (NaN in {missing} of {len(has_values)} samples)" if missing else ""
    return trace[:, has_values].amax(1).tolist(), remark
