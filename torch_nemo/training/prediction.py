"""What the tasks' predictions share: running a network, and reading a new table as training's was read."""

import warnings
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torch_nemo.errors import ConvergenceWarning
from torch_nemo.training.data_module import absolute
from torch_nemo.training.networks.equilibria import solving_modules
from torch_nemo.training.objectives import Columns
from torch_nemo.training.readers.graphs.labelled import LabelledGraph
from torch_nemo.training.readers.graphs.tables import GraphTables
from torch_nemo.training.readers.tables.cells import key, tidy
from torch_nemo.training.readers.tables.labelled import from_options, read_unlabelled
from torch_nemo.training.readers.tables.table import Dialect, Table
from torch_nemo.training.schema import Schema
from torch_nemo.training.task import PredictionInput, Trained


class Outputs(NamedTuple):
    """What the network gives for each row, and whether all of that row's solves converged."""

    values: Tensor
    converged: Tensor


@torch.no_grad()
def run(network: nn.Module, *inputs: Any) -> Outputs:
    """One call of the network. A solve that fails shows in the result, and gives no warning."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        values = network(*inputs)
    converged = values.isfinite().all(1)
    for layer in solving_modules(network).values():
        if (report := layer.last_forward) is not None:
            converged &= report.converged if len(report.converged) == len(values) else report.converged.all()
    return Outputs(values, converged)


def run_on_graph(network: nn.Module, graph: LabelledGraph) -> Outputs:
    features = graph.features.to(next(network.parameters()))
    return run(network, features, graph.edge_index, graph.batch, graph.edge_weight, graph.edge_attr)


def joined(batches: list[Outputs]) -> Outputs:
    return Outputs(*(torch.cat(parts) for parts in zip(*batches, strict=True)))


def output_columns(trained: Trained, outputs: Outputs) -> Columns:
    values = with_offsets(outputs.values, trained.schema)
    columns = trained.model.objective.columns(values, trained.schema.class_names)
    return columns | {"converged": outputs.converged.tolist()}


def with_offsets(outputs: Tensor, schema: Schema) -> Tensor:
    """The network's outputs as the file has its targets. That takes float64 if they are far from zero."""
    if not schema.target_offsets:
        return outputs
    return outputs.cpu().double() + torch.tensor(schema.target_offsets, dtype=torch.float64)


def dialect_for(trained: Trained, request: PredictionInput) -> Dialect:
    """A new file is taken to have a header if training's had, and its codes for a missing value."""
    kept = {name: trained.data_options.get(name) for name in ("header", "missing")}
    return from_options(Dialect, {**kept, **request.options})


def named_column(option: str, trained: Trained, request: PredictionInput) -> str | None:
    """The column that ``option`` names for this prediction, or else that it named in training."""
    name = request.options.get(option, trained.data_options.get(option))
    return None if name is None else str(name)


def read_graph_tables(trained: Trained, request: PredictionInput) -> GraphTables:
    """The nodes and edges that ``request`` names."""
    if not request.options.get("edges"):
        raise ValueError(f"{request.path} holds the nodes; pass their edges too, with --data.edges FILE")
    names = filter(None, (named_column(option, trained, request) for option in ("id", "group")))
    nodes = read_unlabelled(request.path, trained.schema, dialect_for(trained, request), list(names))
    return GraphTables(
        nodes, {**trained.data_options, **request.options, "edges": absolute(request.options["edges"])}
    )


def in_front(table: Table, name: str, cells: list[str], columns: Columns) -> Columns:
    """The ``columns`` after one of the table's own, which is renamed if one of them has its name."""
    title = table.names[key(name)]
    return {f"input_{title}" if title in columns else title: [tidy(cell) for cell in cells]} | columns
