"""Use a trained series model: simulate a new file, export the network, and bound the effect of noise."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torch_nemo.certify import noise_bound
from torch_nemo.training import prediction
from torch_nemo.training.objectives import Columns
from torch_nemo.training.readers.tables.reading import read_table
from torch_nemo.training.readers.tables.table import Table
from torch_nemo.training.task import Exportable, NoiseBounds, PredictionInput, Trained
from torch_nemo.training.tasks.series.data import needed_columns
from torch_nemo.training.tasks.series.model import SeriesModel
from torch_nemo.training.tasks.series.recordings import check_starts, read_recordings
from torch_nemo.training.tasks.series.windows import SIMULATED_TOGETHER, Windows

#: The response to a pulse is followed for so many steps.
_PULSE_ROWS = 4000
#: A bound that is so many times the usual effect of noise is called loose.
_LOOSE = 10


def predict(trained: Trained, request: PredictionInput) -> Columns:
    """A row for each of the file's, with its recording, its time and the simulated targets."""
    schema, group = trained.schema, prediction.named_column("group", trained, request)
    needed = needed_columns(schema, request.options.get("group") and group, with_targets=False)
    table = read_table(request.path, needed, prediction.dialect_for(trained, request))
    group = group if group and group in table else None
    columns = trained.model.objective.columns(simulate(trained, table, group), schema.targets)
    for name in filter(None, (*reversed(schema.time_names), group)):
        columns = prediction.in_front(table, name, list(table.cells(name)), columns)
    return columns


@torch.no_grad()
def simulate(trained: Trained, table: Table, group: str | None) -> Tensor:
    """The targets ``(rows, targets)`` for a table's rows, in its order and in its units."""
    model, schema = trained.model, trained.schema
    outputs = torch.empty(len(table), len(schema.targets), dtype=model.dtype)
    found = sorted(read_recordings(table, schema, group, is_new=True), key=lambda each: len(each.rows))
    check_starts(table, schema, found, model.hparams["start_rows"])
    for first in range(0, len(found), SIMULATED_TOGETHER):
        batch = Windows.of(chosen := found[first : first + SIMULATED_TOGETHER])
        simulated = model.simulate(batch, batch.lengths.clamp_max(model.hparams["start_rows"]))
        for recording, own in zip(chosen, simulated.unbind(1), strict=True):
            outputs[recording.rows] = own[: len(recording.rows)]
    return prediction.with_offsets(outputs, schema)


@torch.no_grad()
def for_export(trained: Trained) -> Exportable:
    """The file also holds ``start``, the state for the outputs that training started from."""
    model = trained.model.float()
    inputs = torch.zeros(1, 1, model.hparams["features"])
    start = model.guess_start(torch.full((1, 1, model.hparams["outputs"]), torch.nan))
    return Exportable(model.network, inputs, {"start": start[0].tolist()}, trained.schema.has_previous_inputs)


@torch.no_grad()
def bound_noise(trained: Trained, epsilon: float | Sequence[float]) -> NoiseBounds:
    """How far each target can move if each column of numbers moves by up to its ``epsilon``."""
    schema = trained.schema
    sizes = epsilon if isinstance(epsilon, Sequence) else [epsilon] * len(schema.columns)
    each_input = [
        size if column.categories is None and k == 0 else 0.0
        for column, size in zip(schema.columns, sizes, strict=True)
        for k in range(column.width)
    ]
    is_uneven = schema.has_previous_inputs
    noise = torch.tensor(each_input * (1 + is_uneven), dtype=torch.float64)
    bounds = noise_bound(trained.model.network, noise, dt=None if is_uneven else 1.0)
    note = "This holds for even steps, of the same length as in training."
    if is_uneven:
        note = "The steps are uneven, so only the loose bound is available. It can be far too large."
    elif (slack := (bounds / _usual_effect(trained.model, noise)).nan_to_num(0, torch.inf).max()) > _LOOSE:
        note += (
            f"\nOnly a loose bound is available for this network: it is about {slack:,.0f} times the effect "
            "of the worst noise near the mean input. Fewer nonlinear layers give a tighter one."
        )
    return NoiseBounds(dict(zip(schema.targets, bounds.tolist(), strict=True)), note)


def _usual_effect(model: SeriesModel, noise: Tensor) -> Tensor:
    """About how far the worst noise moves each output near the mean input, going by a pulse on each input."""
    mean, std = (model.usual_error.new_tensor(model.hparams[name]) for name in ("mean", "std"))
    is_noisy = noise > 0
    inputs = mean.repeat(_PULSE_ROWS, 1 + int(is_noisy.sum()), 1)
    inputs[0, 1:] += std.diag()[is_noisy]
    outputs = model.network(inputs)[0]
    return (noise / std)[is_noisy] @ (outputs[:, 1:] - outputs[:, :1]).abs().sum(0).double()
