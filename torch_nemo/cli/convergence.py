"""``torch-nemo convergence``."""

from dataclasses import replace
from pathlib import Path

import torch

from torch_nemo import studies
from torch_nemo.cli.config import Parser
from torch_nemo.cli.outputs import free_stem
from torch_nemo.cli.saved_runs import add_checkpoint_flags, chosen_checkpoint
from torch_nemo.cli.signals import stoppable
from torch_nemo.nn import EquilibriumLayer
from torch_nemo.studies.convergence import Study, measure, table, write_csv
from torch_nemo.studies.instances import Instance, from_matrices
from torch_nemo.studies.plots import draw
from torch_nemo.training.batches import as_float
from torch_nemo.training.checkpoints import load_data, load_model
from torch_nemo.training.formats import read_npz

DEFAULT = Path(studies.__file__).with_name("paper.yaml")


@stoppable()
def convergence(args: list[str]) -> None:
    """Draw each study's figure, write the CSV behind it, and print its table."""
    parser = Parser(prog="torch-nemo convergence", description="Plot the solvers' residuals, step by step.")
    add = parser.add_argument
    add("--out", default="runs", help="the folder for the PNG, PDF and CSV files")
    add("--config", action="append", help="a study, and may be repeated; by default the paper's figure")
    add("--matrices", help="an .npz file with A and c, to solve instead of the study's panels")
    add("--activation", default="relu", help="the activation for --matrices")
    add_checkpoint_flags(parser, "a checkpoint, whose layers replace the panels", required=False)
    add("--data.root", help="where the checkpoint's data is, if it has moved")
    options = parser.parse_args(args)

    own: list[Instance] = []
    if options.matrices:
        A, c = (torch.tensor(array.astype(float)) for array in read_npz(Path(options.matrices), ("A", "c")))
        own.append(from_matrices(Path(options.matrices).name, A, c, options.activation))
    if options.ckpt_path:
        path = chosen_checkpoint(options)
        print(f"Checkpoint: {path}")
        own += _from_checkpoint(path, options.data.root)
    for study in [read_study(path) for path in options.config or [DEFAULT]]:
        if own:
            study = replace(study, name="convergence", caption="")
        instances = own or [panel.build() for panel in study.panels]
        if not (instances and study.methods):
            raise ValueError(f"the study {study.name} needs at least one entry in methods and in panels")
        results = [measure(study, instance) for instance in instances]
        stem = free_stem(Path(options.out), study.name)
        write_csv(results, Path(f"{stem}.csv"))
        figure = draw(study, results)
        for suffix in ("png", "pdf"):
            figure.savefig(f"{stem}.{suffix}", dpi=110)
        print(f"{table(study, results)}\n\nWrote {stem}.png, .pdf and .csv\n")


def read_study(path: str | Path) -> Study:
    parser = Parser()
    parser.add_class_arguments(Study)
    return Study(**parser.instantiate(parser.parse_path(path)))


@torch.no_grad()
def _from_checkpoint(path: Path, root: str | None) -> list[Instance]:
    model, instances = load_model(path).double(), []
    u = as_float(load_data(path, root=root).splits["test"].inputs[:1]).double()
    for index, module in enumerate(model):
        if isinstance(module, EquilibriumLayer):
            instances.append(Instance(f"model[{index}], {type(module).__name__}", module, u, trained=True))
        u = module(u)
    if not instances:
        raise ValueError(f"{path} has no equilibrium layer")
    return instances
