"""Read unlabelled inputs as a checkpoint's training data was read, and run its network on them."""

import warnings
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torch_nemo import certify
from torch_nemo.errors import ConvergenceWarning
from torch_nemo.nn import EquilibriumLayer
from torch_nemo.training import images
from torch_nemo.training.arrays import Reading
from torch_nemo.training.batches import as_float
from torch_nemo.training.formats import npz_names, read_idx, read_npz
from torch_nemo.training.robustness import CERTIFYING
from torch_nemo.training.schema import Schema
from torch_nemo.training.tables.features import encode
from torch_nemo.training.tables.table import Dialect, read_table

BATCH_SIZE = 256


class Samples(NamedTuple):
    """Inputs as bytes or floats, and the names of their files if each has one."""

    inputs: Tensor
    files: list[str] | None = None


class Outputs(NamedTuple):
    """What the network gives for each sample or node, and whether all its solves converged."""

    values: Tensor
    converged: Tensor


def read_samples(path: Path, schema: Schema, shape: list[int], reading: Reading, dialect: Dialect) -> Samples:
    """The samples in a CSV, ``.npz``, IDX or image file, or in a folder of images."""
    if not path.exists():
        raise FileNotFoundError(f"there is no file or folder at {path}")
    if schema.columns and path.suffix.lower() != ".npz":
        table = read_table(path, [column.name for column in schema.columns], dialect)
        return Samples(encode(table, schema.columns))
    if path.is_dir() or path.suffix.lower() in images.SUFFIXES:
        return _read_image_files(path, shape)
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
    return Samples(inputs)


def _read_image_files(path: Path, shape: list[int]) -> Samples:
    if len(shape) != 3 or shape[0] not in (1, 3):
        raise ValueError(f"the network takes samples of the shape {shape}, not grey or colour images")
    files, folder = (images.find_images(path), path) if path.is_dir() else ([path], path.parent)
    if not files:
        raise ValueError(f"{path} holds no images")
    return Samples(images.read_images(files, shape), [file.relative_to(folder).as_posix() for file in files])


@torch.no_grad()
def run(model: nn.Module, inputs: Tensor, *graph: Tensor) -> Outputs:
    """One call of the network. A solve that fails shows in the result, and gives no warning."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        values = model(as_float(inputs).to(next(model.parameters())), *graph)
    converged = values.isfinite().all(1)
    for layer in model.modules():
        if isinstance(layer, EquilibriumLayer) and layer.last_forward is not None:
            converged &= layer.last_forward.converged
    return Outputs(values, converged)


def run_in_batches(model: nn.Module, inputs: Tensor) -> Outputs:
    """The outputs for any number of samples."""
    batches = [run(model, batch) for batch in inputs.split(BATCH_SIZE)]
    return Outputs(*(torch.cat(parts) for parts in zip(*batches, strict=True)))


@torch.no_grad()
def certify_labels(model: nn.Module, inputs: Tensor, labels: Tensor, epsilon: float, clip: bool) -> Tensor:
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
