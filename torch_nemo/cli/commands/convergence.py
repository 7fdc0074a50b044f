"""``torch-nemo convergence``."""

from dataclasses import replace
from pathlib import Path

import torch
from matplotlib.figure import Figure

from torch_nemo import studies
from torch_nemo.cli.options.checkpoint_flags import add_checkpoint_flags, chosen_run
from torch_nemo.cli.options.files import load_file, naming
from torch_nemo.cli.options.named_configs import find_config
from torch_nemo.cli.options.parser import Parser
from torch_nemo.cli.terminal.outputs import free_stem
from torch_nemo.cli.terminal.signals import stoppable
from torch_nemo.nn import EquilibriumLayer
from torch_nemo.studies.convergence import Study, measure, table, write_csv
from torch_nemo.studies.instances import Instance, from_matrices
from torch_nemo.studies.plots import draw
from torch_nemo.studies.trajectories import draw_trajectories
from torch_nemo.training.readers.formats import read_npz
from torch_nemo.training.saved_run import SavedRun
from torch_nemo.training.splits import as_float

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
    add("--trajectories", action="store_true", help="draw the network's runs in time, and no solver's")
    options = parser.parse_args(args)
    if options.trajectories:
        stem = free_stem(Path(options.out), "convergence_trajectories")
        _save(draw_trajectories(), stem)
        print(f"Wrote {stem}.png and .pdf")
        return

    own: list[Instance] = []
    if options.matrices:
        A, c = (torch.tensor(array.astype(float)) for array in read_npz(Path(options.matrices), ("A", "c")))
        own.append(from_matrices(Path(options.matrices).name, A, c, options.activation))
    if options.ckpt_path:
        saved = chosen_run(options)
        print(f"Checkpoint: {saved.path}")
        own += _from_checkpoint(saved, options.data.root)
    for study in [read_study(find_config(name)) for name in options.config or [str(DEFAULT)]]:
        if own:
            study = replace(study, name="convergence", caption="")
        instances = own or [panel.build() for panel in study.panels]
        if not (instances and study.methods):
            raise ValueError(f"the study {study.name} needs at least one entry in methods and in panels")
        results = [measure(study, instance) for instance in instances]
        stem = free_stem(Path(options.out), study.name)
        write_csv(results, Path(f"{stem}.csv"))
        _save(draw(study, results), stem)
        print(f"{table(study, results)}\n\nWrote {stem}.png, .pdf and .csv\n")


def _save(figure: Figure, stem: Path) -> None:
    for suffix in ("png", "pdf"):
        figure.savefig(f"{stem}.{suffix}", dpi=110)


def read_study(path: str | Path) -> Study:
    parser = Parser()
    parser.add_class_arguments(Study)
    content = load_file(path)
    with naming(path):
        if not isinstance(content, dict):
            raise ValueError("a config must hold 'key: value' lines")
        return Study(**parser.instantiate(parser.parse_object(content)))


@torch.no_grad()
def _from_checkpoint(saved: SavedRun, root: str | None) -> list[Instance]:
    """Each equilibrium layer, with the input that the first test sample gives it."""
    saved.check_has_samples("convergence")
    model, instances = saved.model().network.double(), []
    layers = {layer: name for name, layer in model.named_modules() if isinstance(layer, EquilibriumLayer)}
    if not layers:
        raise ValueError(f"{saved.path} has no equilibrium layer")

    def note(layer: EquilibriumLayer, inputs: tuple[torch.Tensor]) -> None:
        instances.append(
            Instance(f"model[{layers[layer]}], {type(layer).__name__}", layer, inputs[0], trained=True)
        )

    hooks = [layer.register_forward_pre_hook(note) for layer in layers]
    model(as_float(saved.data(root=root).splits["test"].inputs[:1]).double())
    for hook in hooks:
        hook.remove()
    return instances
