"""The picture of a simulation beside the measurements."""

from pathlib import Path

from matplotlib.figure import Figure
from torch import Tensor

from torch_nemo.training.schema import Schema
from torch_nemo.training.tasks.series.recordings import Recording

_MOST_TARGETS = 6
#: A longer recording also gets a close view of this many rows.
_CLOSE_ROWS = 300
_SECONDS = {"days": 86_400, "hours": 3600, "minutes": 60, "seconds": 1}


def draw_simulation(
    recording: Recording, simulated: Tensor, given_rows: int, schema: Schema, path: Path
) -> None:
    """A row of panels for each target: the whole recording, its error, and a close view of its middle."""
    times, label = recording.dt.double().cumsum(0) - recording.dt[0], "row"
    if schema.time is not None:
        times = times * schema.time.fill
        label = f"{schema.time.name} from the start"
        if schema.time.origin is not None:  # The times are dates, and so are counted in seconds.
            unit = next((unit for unit, seconds in _SECONDS.items() if times[-1] >= 3 * seconds), "seconds")
            times, label = times / _SECONDS[unit], f"{unit} from the start"
    names, middle = schema.targets[:_MOST_TARGETS], len(times) // 2
    views = [slice(None), *([slice(middle, middle + _CLOSE_ROWS)] if len(times) > 4 * _CLOSE_ROWS else [])]
    figure = Figure(figsize=(4.5 * (len(views) + 1), 0.6 + 2.8 * len(names)), layout="constrained")
    figure.suptitle(
        f"The test rows{f' of {recording.name}' * bool(recording.name)}, simulated from the inputs",
        parse_math=False,
    )
    for index, (*panels, last) in enumerate(figure.subplots(len(names), len(views) + 1, squeeze=False)):
        measured, own = recording.targets[:, index], simulated[:, index]
        known = ~measured.isnan()
        for axes, view in zip(panels, views, strict=True):
            axes.plot(
                times[view][known[view]],
                measured[view][known[view]],
                color="0.65",
                linewidth=2.5,
                label="measured",
            )
            axes.plot(times[view], own[view], linewidth=0.8, label="simulated")
        last.plot(times[known], (own - measured)[known], color="C3", linewidth=0.6)
        last.set_title(
            f"Error, with an RMS of {(own - measured)[given_rows:].square().nanmean().sqrt():.3g}",
            fontsize=10,
        )
        panels[0].axvspan(0, times[given_rows], color="C1", alpha=0.2, label="sets the start")
        offset = schema.offsets.get(names[index])
        panels[0].set_ylabel(
            f"{names[index]} less {offset:.15g}" if offset else names[index], parse_math=False
        )
        for axes in (*panels, last):
            axes.set_xlabel(label, parse_math=False)
            axes.grid(alpha=0.3)
    figure.legend(
        *figure.axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False
    )
    figure.savefig(path, dpi=120)
