"""The LightningDataModule for graphs."""

import inspect
import itertools
import os
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import torch
from lightning.pytorch import LightningDataModule

from torch_nemo.errors import check_choice
from torch_nemo.training.graphs import generated
from torch_nemo.training.graphs.labelled import STAGES, LabelledGraph, read_graph

#: Each ``data.name``, with the options that are for it alone.
OWN_OPTIONS = {
    "graph": ("root", "directed"),
    "chains": ("length",),
    "mazes": ("side", "val_side", "test_side", "mazes", "val_mazes", "test_mazes"),
}
MAX_GENERATED_NODES = 100_000_000


@dataclass(frozen=True)
class Repeated:
    """The batches of an epoch, which are all the whole graph."""

    graph: LabelledGraph
    times: int

    def __len__(self) -> int:
        return self.times

    def __iter__(self) -> Iterator[LabelledGraph]:
        return itertools.repeat(self.graph, self.times)


class GraphData(LightningDataModule):
    """Graphs with labelled nodes, held in memory and read or generated on first use.

    >>> graph = next(iter(GraphData("chains", length=10).train_dataloader()))
    >>> graph.edge_index.shape, graph.labels.shape
    (torch.Size([2, 360]), torch.Size([400]))

    Args:
        name: graph for an .npz file of one graph, or chains or mazes, which are generated.
        root: For graph, the file.
        split: Which of the file's splits to use, from 0. For generated data, the seed of its draw.
        steps_per_epoch: Training steps in an epoch, each on the whole graph.
        directed: For graph, whether an edge leads only from its first node to its second.
        length: For chains, the nodes in each.
        side: For mazes, the side of those for training.
        val_side: The side of those for validation.
        test_side: The side of those for testing.
        mazes: The number of mazes for training.
        val_mazes: The number for validation. 0 turns validation off.
        test_mazes: The number for testing.
    """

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
    ) -> None:
        super().__init__()
        check_choice("data.name", name, OWN_OPTIONS)
        if root is not None:
            root = os.path.abspath(os.path.expanduser(root))  # A checkpoint may be used from another folder.
        elif name == "graph":
            raise ValueError("data.name graph needs data.root, the .npz file")
        self.save_hyperparameters(logger=False)
        self.name: str = name
        self._check_options()

    @cached_property
    def graphs(self) -> dict[str, LabelledGraph]:
        """What the stages ``train``, ``val`` and ``test`` see. The run's seed does not change it."""
        options = self.hparams
        if self.name == "graph":
            return read_graph(Path(options["root"]), options["split"], options["directed"])
        if self.name == "chains":
            return generated.chains(options["length"], torch.Generator().manual_seed(options["split"]))
        graphs = {}
        for index, (stage, (count, side)) in enumerate(self._maze_sizes().items()):
            # A stream for each stage, so that the size of one does not change another.
            generator = torch.Generator().manual_seed(len(STAGES) * options["split"] + index)
            graph = generated.mazes(max(count, 1), side, generator)
            graphs[stage] = graph._replace(mask=graph.mask & (count > 0))
        return graphs

    @property
    def features(self) -> int:
        """The number of a node's features."""
        return self.graphs["train"].features.shape[1]

    @property
    def classes(self) -> int:
        """One more than the largest label, and at least two."""
        return max(2, *(int(graph.labels.max()) + 1 for graph in self.graphs.values()))

    def describe(self) -> str:
        """One line that says which data this is."""
        options = self.hparams
        if self.name == "graph":
            title = f"split {options['split']} of {Path(options['root']).name}"
        elif self.name == "chains":
            title = f"chains of {options['length']:,}"
        else:
            title = "mazes of {side}×{side}, tested on {test_side}×{test_side}".format(**options)
        train, val, test = (int(graph.mask.sum()) for graph in self.graphs.values())
        return f"{title} ({train:,} training, {val:,} validation, {test:,} test nodes)"

    def setup(self, stage: str) -> None:
        if self.trainer is None:
            return
        if self.trainer.world_size > 1:
            raise ValueError(
                "each step takes the whole graph, so a run has one device: set trainer.devices 1"
            )
        if not self.graphs["val"].mask.any():
            self.trainer.limit_val_batches = 0

    def train_dataloader(self) -> Repeated:
        return Repeated(self.graphs["train"], self.hparams["steps_per_epoch"])

    def val_dataloader(self) -> Repeated:
        return Repeated(self.graphs["val"], 1)

    def test_dataloader(self) -> Repeated:
        return Repeated(self.graphs["test"], 1)

    def _maze_sizes(self) -> dict[str, tuple[int, int]]:
        """Each stage's number of mazes, and their side."""
        prefixes = dict(zip(STAGES, ("", "val_", "test_"), strict=True))
        return {stage: (self.hparams[f"{p}mazes"], self.hparams[f"{p}side"]) for stage, p in prefixes.items()}

    def _check_options(self) -> None:
        options, declared = self.hparams, inspect.signature(GraphData).parameters
        for owner, keys in OWN_OPTIONS.items():
            for key in keys:
                if owner != self.name and options[key] != declared[key].default:
                    warnings.warn(f"data.{key} is not used, since data.name is {self.name}", stacklevel=3)
        for key in ("split", "steps_per_epoch", *OWN_OPTIONS["chains"], *OWN_OPTIONS["mazes"]):
            least = 0 if key in ("split", "val_mazes") else 1
            if not least <= options[key] < 2**30:
                raise ValueError(f"data.{key} must be at least {least} and below 2^30, got {options[key]}")
        sizes = [max(count, 1) * side**2 for count, side in self._maze_sizes().values()]
        nodes = max(2 * generated.CHAINS_A_CLASS * options["length"], *sizes)
        if nodes > MAX_GENERATED_NODES:
            raise ValueError(f"these {self.name} have {nodes:,} nodes; the limit is {MAX_GENERATED_NODES:,}")
