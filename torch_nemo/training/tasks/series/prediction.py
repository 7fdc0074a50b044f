"""Use a trained series model: simulate a new file, export the network, and bound the effect of noise."""

import torch

from torch_nemo.certify import noise_bound
from torch_nemo.training import prediction
from torch_nemo.training.objectives import Columns
from torch_nemo.training.readers.tables.reading import read_table
from torch_nemo.training.task import Exportable, PredictionInput, Trained
from torch_nemo.training.tasks.series.data import needed_columns
from torch_nemo.training.tasks.series.recordings import check_starts, read_recordings
from torch_nemo.training.tasks.series.windows import Windows

BATCH_SIZE = 32


@torch.no_grad()
def predict(trained: Trained, request: PredictionInput) -> Columns:
    """A row for each of the file's, with its recording, its time and the simulated targets."""
    schema, group = trained.schema, prediction.named_column("group", trained, request)
    needed = needed_columns(schema, request.options.get("group") and group, with_targets=False)
    table = read_table(request.path, needed, prediction.dialect_for(trained, request))
    group = group if group and group in table else None
    model = trained.model
    outputs = torch.empty(len(table), len(schema.targets), dtype=model.dtype)
    found = sorted(read_recordings(table, schema, group, is_new=True), key=lambda each: len(each.rows))
    check_starts(table, schema, found, model.hparams["start_rows"])
    for first in range(0, len(found), BATCH_SIZE):
        batch = Windows.of(chosen := found[first : first + BATCH_SIZE])
        simulated = model.simulate(batch, batch.lengths.clamp_max(model.hparams["start_rows"]))
        for recording, own in zip(chosen, simulated.unbind(1), strict=True):
            outputs[recording.rows] = own[: len(recording.rows)]
    columns = model.objective.columns(prediction.with_offsets(outputs, schema), schema.targets)
    for name in filter(None, (*reversed(schema.time_names), group)):
        columns = prediction.in_front(table, name, list(table.cells(name)), columns)
    return columns


@torch.no_grad()
def for_export(trained: Trained) -> Exportable:
    """The file also holds ``start``, the state for the outputs that training started from."""
    model = trained.model.float()
    inputs = torch.zeros(1, 1, model.hparams["features"])
    start = model.guess_start(torch.full((1, 1, model.hparams["outputs"]), torch.nan))
    return Exportable(model.network, inputs, {"start": start[0].tolist()}, trained.schema.has_previous_inputs)


@torch.no_grad()
def bound_noise(trained: Trained, epsilon: float) -> dict[str, float]:
    """How far each target can move if each input that is a number moves by up to ``epsilon``."""
    schema = trained.schema
    is_number = [
        column.categories is None and k == 0 for column in schema.columns for k in range(column.width)
    ]
    noise = epsilon * torch.tensor(is_number * (1 + schema.has_previous_inputs), dtype=torch.float64)
    bounds = noise_bound(trained.model.network, noise)
    return dict(zip(schema.targets, bounds.tolist(), strict=True))
