"""Train one model on one of the graph tasks of ``configs/``, and measure what it cost."""

import copy
import itertools
import json
import tempfile
import time
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Trainer, seed_everything
from torch.nn.functional import cross_entropy
from torch.profiler import ProfilerActivity, profile

from graphs.explicit_networks import Recipe, SharedSAGE
from torch_nemo import ConvergenceWarning
from torch_nemo.cli.options.files import load_yaml, read_text
from torch_nemo.cli.terminal.quiet import quiet_lightning
from torch_nemo.training import GraphData, NodeModel
from torch_nemo.training.networks.building import count_parameters
from torch_nemo.training.objectives import Classification
from torch_nemo.training.readers.graphs.labelled import LabelledGraph

ROOT = Path(__file__).resolve().parents[2]
QUIET = dict.fromkeys(
    ("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"), False
)


@dataclass(frozen=True)
class Explicit:
    """An explicit network, with the training options in which it differs from the config."""

    recipe: Recipe
    lr: float
    epochs: int
    weight_decay: float = 0.0


@dataclass(frozen=True)
class Run:
    """``number`` is the seed, and on Minesweeper the split too. The model is the config's by default."""

    task: str
    number: int
    explicit: Explicit | None = None

    @property
    def model_name(self) -> str:
        if self.explicit is None:
            return "equilibrium"
        return (
            "shared" if self.explicit.recipe.network is SharedSAGE else f"{self.explicit.recipe.depth} layers"
        )

    def path(self, folder: Path, suffix: str) -> Path:
        return folder / f"{self.task}_{self.model_name.replace(' ', '_')}_{self.number}{suffix}"

    def config(self) -> dict[str, Any]:
        config = load_yaml(read_text(ROOT / "configs" / f"{self.task}.yaml"))
        if self.task == "minesweeper":
            config["data"]["split"] = self.number
        if self.explicit is not None:
            config["model"] |= {"lr": self.explicit.lr, "weight_decay": self.explicit.weight_decay}
            config["trainer"]["max_epochs"] = self.explicit.epochs
        return config

    def data(self, folder: Path = Path("data"), **changes: Any) -> GraphData:
        """The config's data, with its file, if it has one, in ``folder``."""
        options = self.config()["data"] | changes
        if "root" in options:
            options["root"] = str(folder / Path(options["root"]).name)
        return GraphData(**options)

    def model(self, data: GraphData) -> NodeModel:
        """Untrained. The equilibrium model is the one that ``torch-nemo fit`` draws with this seed."""
        seed_everything(self.number, verbose=False)
        model = NodeModel(data.features, data.classes, mean=data.mean, std=data.std, **self.config()["model"])
        if self.explicit is not None:
            model.network = self.explicit.recipe.network(data.features, data.classes, self.explicit.recipe)
        return model

    def saved_model(self, folder: Path) -> NodeModel:
        model = self.model(self.data())
        model.load_state_dict(torch.load(self.path(folder, ".pt"), weights_only=True))
        return model.eval()


def train(run: Run, data: GraphData) -> tuple[NodeModel, dict[str, Any]]:
    """The model of the best epoch, with its validation scores and its costs."""
    model, options = run.model(data), run.config()["trainer"]
    with quiet_lightning(), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ConvergenceWarning)
        trainer = Trainer(accelerator="cpu", num_sanity_val_steps=0, **QUIET, **options)
        start = time.process_time()
        trainer.fit(model, datamodule=data)
        seconds = time.process_time() - start
    weights = copy.deepcopy(model.state_dict())
    peak = peak_bytes(model.train(), data.graphs["train"])
    model.load_state_dict(weights)  # That pass has moved any batch norm's statistics.
    return model.eval(), {
        "parameters": count_parameters(model),
        "steps": trainer.global_step,
        "cpu_seconds": seconds,
        "unconverged_solves": sum(warning.category is ConvergenceWarning for warning in caught),
        "peak_bytes": peak,
        "val": evaluate(model, data.graphs["val"]),
    }


@torch.no_grad()
def evaluate(model: NodeModel, graph: LabelledGraph) -> dict[str, float]:
    """The scores on the nodes under the mask, and the CPU time of the prediction."""
    start = time.process_time()
    logits = model.network(graph.features, graph.edge_index, graph.batch)
    seconds = time.process_time() - start
    return Classification().score(logits[graph.mask], graph.labels[graph.mask]) | {"cpu_seconds": seconds}


def peak_bytes(model: NodeModel, graph: LabelledGraph) -> int:
    """The most that torch allocates in a forward and backward pass, beyond the data and the weights."""
    model.zero_grad()
    with profile(activities=[ProfilerActivity.CPU], profile_memory=True, acc_events=True) as profiler:
        logits = model.network(graph.features, graph.edge_index, graph.batch)
        cross_entropy(logits[graph.mask], graph.labels[graph.mask]).backward()
    with tempfile.TemporaryDirectory() as folder:
        profiler.export_chrome_trace(f"{folder}/trace.json")
        events = json.loads(Path(folder, "trace.json").read_bytes())["traceEvents"]
    changes = sorted((event["ts"], event["args"]["Bytes"]) for event in events if event["name"] == "[memory]")
    return max(itertools.accumulate(size for _, size in changes))
