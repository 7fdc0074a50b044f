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
from torch_nemo.training.tasks.series.recordings import read_recordings
from torch_nemo.training.tasks.series.windows import Windows

BATCH_SIZE = 32


def predict(trained: Trained, request: PredictionInput) -> Columns:
    """A row for each of the file's, with its recording, its time and the simulated targets."""
    schema, group = trained.schema, prediction.named_column("group", trained, request)
    needed = needed_columns(schema, request.options.get("group") and group, with_targets=False)
    table = read_table(request.path, needed, prediction.dialect_for(trained, request))
    group = group if group and group in table else None
    columns = trained.model.objective.columns(simulate(trained, table, group), schema.targets)
    for name in filter(None, (schema.time.name if schema.time else None, group)):
        columns = prediction.in_front(table, name, list(table.cells(name)), columns)
    return columns


@torch.no_grad()
def simulate(trained: Trained, table: Table, group: str | None) -> Tensor:
    """The targets ``(rows, targets)`` for a table's rows, in its order and in its units."""
    model, schema = trained.model, trained.schema
    outputs = torch.empty(len(table), len(schema.targets), dtype=model.dtype)
    found = sorted(read_recordings(table, schema, group, is_new=True), key=lambda each: len(each.rows))
    for first in range(0, len(found), BATCH_SIZE):
        batch = Windows.of(chosen := found[first : first + BATCH_SIZE])
        simulated = model.simulate(batch, batch.lengths.clamp_max(model.hparams["start_rows"]))
        for recording, own in zip(chosen, simulated.unbind(1), strict=True):
            outputs[recording.rows] = own[: len(recording.rows)]
    return outputs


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
    loose = noise_bound(trained.model.network, noise)
    bounds = loose if is_uneven else noise_bound(trained.model.network, noise, dt=1.0)
    only_loose = "so only the loose bound is available. It takes the worst case in every layer at once."
    if is_uneven:
        note = f"The steps are uneven, {only_loose}"
    elif ((bounds > 0.99 * loose) & (loose > 0)).any():
        note = f"No paths through this network could be shown to cancel, {only_loose}"
    else:
        note = "This holds for even steps, of the same length as in training."
    return NoiseBounds(dict(zip(schema.targets, bounds.tolist(), strict=True)), note)
