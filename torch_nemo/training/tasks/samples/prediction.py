"""Read unlabelled inputs as a checkpoint's training data was read, and run its network on them."""

from pathlib import Path

import torch
from torch import Tensor, nn

from torch_nemo import certify
from torch_nemo.training import prediction
from torch_nemo.training.objectives import Columns
from torch_nemo.training.readers import images
from torch_nemo.training.readers.arrays import ArrayFormat
from torch_nemo.training.readers.formats import npz_names, read_idx, read_npz
from torch_nemo.training.readers.tables.features import encode
from torch_nemo.training.readers.tables.labelled import read_unlabelled
from torch_nemo.training.readers.tables.table import warn
from torch_nemo.training.robustness.losses import CERTIFYING
from torch_nemo.training.splits import as_float
from torch_nemo.training.task import Exportable, PredictionInput, Trained

BATCH_SIZE = 256


def predict(trained: Trained, request: PredictionInput) -> Columns:
    """A row for each sample in a CSV, ``.npz``, IDX or image file, or in a folder of images."""
    path = request.path
    if not path.exists():
        raise FileNotFoundError(f"there is no file or folder at {path}")
    if trained.schema.columns and path.suffix.lower() != ".npz":
        return _for_table(trained, request)
    if not (path.is_dir() or path.suffix.lower() in images.SUFFIXES):
        return _for_inputs(trained, _read_array(trained, path), request.epsilon)
    shape = list(trained.model.hparams["input_shape"])
    if len(shape) != 3 or shape[0] not in (1, 3):
        raise ValueError(f"the network takes samples of the shape {shape}, not grey or colour images")
    files, folder = (images.find_images(path), path) if path.is_dir() else ([path], path.parent)
    if not files:
        raise ValueError(f"{path} holds no images")
    columns = _for_inputs(
        trained, images.read_images(files, shape, trained.schema.white_level), request.epsilon
    )
    return {"file": [file.relative_to(folder).as_posix() for file in files]} | columns


def for_export(trained: Trained) -> Exportable:
    return Exportable(trained.model.network.float(), torch.zeros(1, *trained.model.hparams["input_shape"]))


def _for_table(trained: Trained, request: PredictionInput) -> Columns:
    identifier = prediction.named_column("id", trained, request)
    required = [identifier] if identifier and "id" in request.options else []
    table = read_unlabelled(request.path, trained.schema, prediction.dialect_for(trained, request), required)
    columns = _for_inputs(trained, encode(table, trained.schema.columns), request.epsilon)
    if identifier is None:
        return columns
    if identifier not in table:
        warn(f"{table.path} has no column {identifier!r}, so the predictions have no IDs")
        return columns
    return prediction.in_front(table, identifier, list(table.cells(identifier)), columns)


def _read_array(trained: Trained, path: Path) -> Tensor:
    shape = list(trained.model.hparams["input_shape"])
    reading = ArrayFormat(
        trained.data_options.get("channels", "first"), trained.data_options.get("integers", "auto")
    )
    if "idx3" in path.name:
        array = read_idx(path, 3)
    else:
        names = npz_names(path)
        name = (
            names[0] if len(names) == 1 else next((name for name in ("x", "x_test") if name in names), None)
        )
        if name is None:
            raise ValueError(
                f"the checkpoint was not trained on a CSV file, and {path} is not an image, "
                "a folder of images, or an .npz file with the array x, x_test or only one"
            )
        (array,) = read_npz(path, [name])
    inputs = reading.inputs(f"{path}: the", array)
    if len(shape) == 2:  # A user's own samples of two axes, which have gained one for channels.
        inputs = inputs.squeeze(1)
    if list(inputs.shape[1:]) != shape:
        raise ValueError(
            f"{path} has samples of the shape {list(inputs.shape[1:])}, and the network takes {shape}"
        )
    return inputs


def _for_inputs(trained: Trained, inputs: Tensor, epsilon: float | None) -> Columns:
    model = trained.model
    like = next(model.parameters())
    batches = inputs.split(BATCH_SIZE)
    outputs = prediction.joined([prediction.run(model.network, as_float(x).to(like)) for x in batches])
    columns = prediction.output_columns(trained, outputs)
    if epsilon is not None:
        clip = trained.model.hparams.get("clip", True)
        proved = _certify_labels(model.network, inputs, outputs.values.argmax(1), epsilon, clip)
        columns["certified"] = (proved & outputs.converged).tolist()
    return columns


@torch.no_grad()
def _certify_labels(model: nn.Module, inputs: Tensor, labels: Tensor, epsilon: float, clip: bool) -> Tensor:
    """Whether each label provably holds within ``epsilon``. A sample outside [0, 1] is never clipped."""
    proved, like = torch.zeros(len(inputs), dtype=torch.bool), next(model.parameters())
    for rows in torch.arange(len(inputs)).split(BATCH_SIZE):
        batch = as_float(inputs[rows]).to(like)
        clipped = ((batch >= 0) & (batch <= 1)).flatten(1).all(1) & clip
        for part, box in ((clipped, (0.0, 1.0)), (~clipped, None)):
            if part.any():
                proved[rows[part]] = certify.certified(
                    model, batch[part], labels[rows[part]], epsilon, box, solver=CERTIFYING
                )
    return proved
