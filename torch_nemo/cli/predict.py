"""``torch-nemo predict``."""

import warnings
from pathlib import Path
from typing import Any

import torch
from jsonargparse import Namespace

from torch_nemo.cli.config import Parser
from torch_nemo.cli.outputs import free_stem
from torch_nemo.cli.saved_runs import add_checkpoint_flags, chosen_checkpoint
from torch_nemo.cli.signals import stoppable
from torch_nemo.cli.spreadsheets import write_csv
from torch_nemo.errors import ConvergenceWarning, check_number
from torch_nemo.training import checkpoints, prediction
from torch_nemo.training.arrays import Reading
from torch_nemo.training.graphs.labelled import read_unlabelled
from torch_nemo.training.schema import Schema
from torch_nemo.training.tables.table import Dialect
from torch_nemo.training.tasks import NODES

Columns = dict[str, list[Any]]


@stoppable()
def predict(args: list[str]) -> None:
    """Write a checkpoint's prediction for each input as a row of a CSV file."""
    parser = Parser(prog="torch-nemo predict", description="Label new inputs with a checkpoint's network.")
    add = parser.add_argument
    add_checkpoint_flags(parser, "the checkpoint", required=True)
    add("--input", required=True, help="a CSV, .npz, IDX or image file, or a folder of images")
    add("--out", help="the CSV file to write; by default predictions.csv beside the checkpoint")
    add("--epsilon", type=float, help="also say whether each label is certified in this ℓ∞ radius")
    add("--data.encoding", help="a table's encoding, if it is not UTF-8, UTF-16 or cp1252")
    add("--data.decimal", choices=("auto", "point", "comma"), default="auto", help="a table's decimal mark")
    options = parser.parse_args(args)
    if options.epsilon is not None:
        check_number("--epsilon", options.epsilon, "at least 0", lambda epsilon: epsilon >= 0)

    path, source = chosen_checkpoint(options), Path(options.input).expanduser()
    model = checkpoints.load_model(path)
    model.to(torch.promote_types(next(model.parameters()).dtype, torch.float32))
    out = Path(options.out or f"{free_stem(path.parent, 'predictions')}.csv").expanduser()
    if out.is_dir() or any(out.exists() and kept.exists() and out.samefile(kept) for kept in (path, source)):
        raise ValueError(f"--out must name a file other than the input and the checkpoint; got {out}")
    on_graph = checkpoints.saved_task(path) is NODES
    columns = (_for_nodes if on_graph else _for_samples)(model, path, source, options)
    write_csv(out, columns)
    rows = len(columns["converged"])
    print(f"Checkpoint: {path}\nWrote {rows:,} predictions to {out}")
    if failed := columns["converged"].count(False):
        message = f"{failed:,} of {rows:,} predictions did not converge; see the column 'converged'"
        warnings.warn(message, ConvergenceWarning, stacklevel=1)


def _for_samples(model: torch.nn.Module, path: Path, source: Path, options: Namespace) -> Columns:
    schema, saved = checkpoints.saved_schema(path), checkpoints.saved_options(path)
    if options.epsilon is not None:
        checkpoints.check_classifies(path, "--epsilon")
    reading = Reading(saved.get("data.channels", "first"), saved.get("data.integers", "auto"))
    dialect = Dialect(options.data.encoding, options.data.decimal)
    inputs, files = prediction.read_samples(
        source, schema, checkpoints.saved_input_shape(path), reading, dialect
    )
    outputs = prediction.run_in_batches(model, inputs)
    columns = ({"file": files} if files else {}) | _columns(outputs, schema)
    if options.epsilon is not None:
        labels, clip = outputs.values.argmax(1), saved.get("model.clip", True)
        proved = prediction.certify_labels(model, inputs, labels, options.epsilon, clip)
        columns["certified"] = (proved & outputs.converged).tolist()
    return columns


def _for_nodes(model: torch.nn.Module, path: Path, source: Path, options: Namespace) -> Columns:
    if options.epsilon is not None:
        raise ValueError(f"{path} was trained on graphs, which have no certificates; leave out --epsilon")
    saved = checkpoints.saved_options(path)
    directed = saved.get("data.directed", False) or saved.get("data.name") == "chains"
    features, edge_index = read_unlabelled(source, directed)
    if features.shape[1] != (expected := checkpoints.saved_facts(path)["features"]):
        raise ValueError(
            f"{source} has {features.shape[1]} features a node, and the network takes {expected}"
        )
    return _columns(prediction.run(model, features, edge_index), Schema())


def _columns(outputs: prediction.Outputs, schema: Schema) -> Columns:
    converged = outputs.converged.tolist()
    if schema.target_scale:
        return {"prediction": outputs.values[:, 0].tolist(), "converged": converged}
    labels: list[Any] = outputs.values.argmax(1).tolist()
    if schema.class_names:
        labels = [schema.class_names[label] for label in labels]
    return {
        "label": labels,
        "probability": outputs.values.softmax(1).amax(1).tolist(),
        "converged": converged,
    }
