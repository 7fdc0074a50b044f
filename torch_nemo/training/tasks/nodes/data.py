"""The data module for the nodes of a graph."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import torch

from torch_nemo.errors import check_choice
from torch_nemo.training.data_module import absolute
from torch_nemo.training.readers.graphs.arrays import read_graph
from torch_nemo.training.readers.graphs.facts import GraphFacts
from torch_nemo.training.readers.graphs.labelled import STAGES, LabelledGraph
from torch_nemo.training.readers.graphs.tables import describe_edges
from torch_nemo.training.readers.tables.labelled import ColumnName
from torch_nemo.training.readers.tables.table import DateOrder, Decimal
from torch_nemo.training.readers.tables.targets import Goal
from torch_nemo.training.schema import Schema
from torch_nemo.training.tasks.nodes import generated
from torch_nemo.training.tasks.nodes.tables import load_tables

NAMES = ("graph", "chains", "mazes")
MAX_GENERATED_NODES = 100_000_000

_FOR_TABLES = (
    "id",
    "target",
    "edge_weight",
    "categorical",
    "ignore",
    "encoding",
    "decimal",
    "header",
    "date_order",
)
_FOR_MAZES = ("side", "val_side", "test_side", "mazes", "val_mazes", "test_mazes")
#: The options that only some data sets use, with the names of those.
_USED_BY = {
    **dict.fromkeys(("root", "directed", "edges", "task", *_FOR_TABLES), ("graph",)),
    **dict.fromkeys(_FOR_MAZES, ("mazes",)),
    "length": ("chains",),
}


@dataclass(frozen=True)
class Repeated:
    """The batches of an epoch, which are all the whole graph."""

    graph: LabelledGraph
    times: int

    def __len__(self) -> int:
        return self.times

    def __iter__(self) -> Iterator[LabelledGraph]:
        return itertools.repeat(self.graph, self.times)


class GraphData(GraphFacts):
    """Graphs with labelled nodes, held in memory and read or generated on first use.

    >>> graph = next(iter(GraphData("chains", length=10).train_dataloader()))
    >>> graph.edge_index.shape, graph.labels.shape
    (torch.Size([2, 360]), torch.Size([400]))

    Args:
        name: graph for your own files, or chains or mazes, which are generated.
        root: The CSV file of nodes, or an .npz file with the whole graph.
        split: The seed that splits a table's nodes or draws the data, or the row of an .npz file's masks.
        steps_per_epoch: The training steps in an epoch, each on the whole graph.
        directed: Whether an edge leads only from its first node to its second.
        length: For chains, the nodes in each.
        side: For mazes, the side of those for training.
        val_side: The side of the mazes for validation.
        test_side: The side of the mazes for testing.
        mazes: The number of mazes for training.
        val_mazes: The number of mazes for validation. 0 turns validation off.
        test_mazes: The number of mazes for testing.
        edges: The CSV file of edges. Its first two columns are IDs, the source and then the target.
        id: The column of the nodes' IDs; by default the first.
        target: The column to predict.
        task: Whether the target holds classes or a quantity.
        edge_weight: The edges' column of weights; by default the one named weight. Others are attributes.
        categorical: The columns whose numbers name categories, with commas between them.
        ignore: The columns to leave out, with commas between them.
        encoding: The tables' encoding, if it is not UTF-8, UTF-16 or cp1252.
        decimal: The tables' decimal mark, if their numbers leave that in doubt.
        header: Whether the table of nodes has a header. If not, its columns are named 1, 2, 3 and so on.
        date_order: What a date such as 01/02/2024 starts with, if a table leaves that in doubt.
    """

    has_plain_options = True
    free_options = ("steps_per_epoch", "test_side", "test_mazes")

    def __init__(
        self,
        name: str = "graph",
        root: str | None = None,
        split: int = 0,
        steps_per_epoch: int = 10,
        directed: bool = False,
        length: int = 100,
        side: int = 10,
        val_side: int = 10,
        test_side: int = 100,
        mazes: int = 32,
        val_mazes: int = 32,
        test_mazes: int = 10,
        edges: str | None = None,
        id: ColumnName = None,
        target: ColumnName = None,
        task: Goal = "auto",
        edge_weight: ColumnName = None,
        categorical: ColumnName = None,
        ignore: ColumnName = None,
        encoding: str | None = None,
        decimal: Decimal = "auto",
        header: bool | None = None,
        date_order: DateOrder = "auto",
    ) -> None:
        super().__init__()
        check_choice("data.name", name, NAMES)
        if name == "graph" and root is None:
            raise ValueError("data.name graph needs data.root, a CSV file of nodes or an .npz file")
        root, edges = absolute(root), absolute(edges)
        self.save_hyperparameters(logger=False)
        least = dict.fromkeys(("steps_per_epoch", "length", *_FOR_MAZES), 1) | {"split": 0, "val_mazes": 0}
        self.check_options(least, _USED_BY)
        sizes = [max(count, 1) * side**2 for count, side in self._maze_sizes().values()]
        if (nodes := max(2 * generated.CHAINS_A_CLASS * length, *sizes)) > MAX_GENERATED_NODES:
            raise ValueError(f"these {name} have {nodes:,} nodes; the limit is {MAX_GENERATED_NODES:,}")

    @property
    def graphs(self) -> dict[str, LabelledGraph]:
        """What the stages ``train``, ``val`` and ``test`` see. The run's seed does not change it."""
        return self._contents[0]

    @property
    def schema(self) -> Schema:
        return self._contents[1]

    @property
    def training_graph(self) -> LabelledGraph:
        return self.graphs["train"]

    @property
    def classes(self) -> int:
        """One more than the largest label, and at least two; 1 for a quantity."""
        if self.schema.class_names or self.schema.is_regression:
            return len(self.schema.class_names or ()) or 1
        return max(2, *(int(graph.labels.max()) + 1 for graph in self.graphs.values()))

    def describe(self) -> str:
        options = self.hparams
        if self.name == "graph":
            title = f"split {options['split']} of {Path(options['root']).name}"
            if self.schema.target or self.schema.is_regression:
                title += f", {self.schema.describe_goal()}"
            title += describe_edges(self.schema)
        elif self.name == "chains":
            title = f"chains of {options['length']:,}"
        else:
            title = "mazes of {side}×{side}, tested on {test_side}×{test_side}".format(**options)
        train, val, test = (int(graph.mask.sum()) for graph in self.graphs.values())
        return f"{title} ({train:,} training, {val:,} validation, {test:,} test nodes)"

    def setup(self, stage: str) -> None:
        if self.trainer and self.trainer.world_size > 1:
            raise ValueError(
                "each step takes the whole graph, so a run has one device: set trainer.devices 1"
            )
        super().setup(stage)

    def train_dataloader(self) -> Repeated:
        return Repeated(self.graphs["train"], self.hparams["steps_per_epoch"])

    def val_dataloader(self) -> Repeated:
        return Repeated(self.graphs["val"], int(self.graphs["val"].mask.any()))

    def test_dataloader(self) -> Repeated:
        return Repeated(self.graphs["test"], 1)

    @cached_property
    def _contents(self) -> tuple[dict[str, LabelledGraph], Schema]:
        options = self.hparams
        if self.name == "chains":
            return generated.chains(
                options["length"], torch.Generator().manual_seed(options["split"])
            ), Schema()
        if self.name == "mazes":
            return self._mazes(), Schema()
        root = Path(options["root"])
        if options["edges"] is not None:
            return load_tables(options, self.saved_schema)
        if root.suffix.lower() in (".csv", ".tsv", ".txt") or any(
            options[key] is not None for key in ("id", "target")
        ):
            raise ValueError(f"a table of nodes, such as {root}, needs --data.edges FILE, the table of edges")
        return read_graph(root, options["split"], options["directed"], options["task"], self.saved_schema)

    def _mazes(self) -> dict[str, LabelledGraph]:
        graphs = {}
        for index, (stage, (count, side)) in enumerate(self._maze_sizes().items()):
            # Each stage has a stream of its own, so that the size of one does not change another.
            generator = torch.Generator().manual_seed(len(STAGES) * self.hparams["split"] + index)
            graph = generated.mazes(max(count, 1), side, generator)
            graphs[stage] = graph._replace(mask=graph.mask & (count > 0))
        return graphs

    def _maze_sizes(self) -> dict[str, tuple[int, int]]:
        """Each stage's number of mazes, and their side."""
        prefixes = dict(zip(STAGES, ("", "val_", "test_"), strict=True))
        return {stage: (self.hparams[f"{p}mazes"], self.hparams[f"{p}side"]) for stage, p in prefixes.items()}
