"""``torch-nemo convergence``."""

import inspect
import itertools
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from jsonargparse import Namespace
from matplotlib.figure import Figure

from torch_nemo import studies
from torch_nemo.cli.options.checkpoint_flags import add_checkpoint_flags, chosen_run, named_module
from torch_nemo.cli.options.files import load_file, naming
from torch_nemo.cli.options.named_configs import find_config
from torch_nemo.cli.options.own_module import data_of_run, importable_working_folder
from torch_nemo.cli.options.parser import Parser
from torch_nemo.cli.terminal.outputs import free_stem
from torch_nemo.cli.terminal.signals import stoppable
from torch_nemo.nn import EquilibriumLayer
from torch_nemo.solvers.from_config import class_paths
from torch_nemo.studies.convergence import Study, measure
from torch_nemo.studies.instances import Instance, from_matrices
from torch_nemo.studies.plots import draw
from torch_nemo.studies.tables import table, write_csv
from torch_nemo.studies.trajectories import draw_trajectories
from torch_nemo.training.readers.formats import read_npz
from torch_nemo.training.saved_run import SavedRun
from torch_nemo.training.splits import as_float

DEFAULT = Path(studies.__file__).with_name("paper.yaml")
_OWN_SOLVER = "the layer's own solver"


@stoppable()
@importable_working_folder()
def convergence(args: list[str]) -> None:
    """Draw each study's figure, write the CSV behind it, and print its table."""
    parser = Parser(prog="torch-nemo convergence", description="Plot the solvers' residuals, step by step.")
    add = parser.add_argument
    add("--out", default="runs", help="the folder for the PNG, PDF and CSV files")
    add("--config", action="append", help="a study, and may be repeated; by default the paper's figure")
    add("--matrices", help="an .npz file with A and c, to solve instead of the study's panels")
    add("--activation", help="the activation for --matrices; by default relu")
    add_checkpoint_flags(parser, "a checkpoint, whose layers replace the panels", required=False)
    add("--data.root", help="where the checkpoint's data is, if it has moved")
    add("--backward", action="store_true", help="draw each backward solve beside the forward one")
    add("--time", action="store_true", help="draw the residuals against time too")
    add("--trajectories", action="store_true", help="draw the network's runs in time, and no solver's")
    options = parser.parse_args(args)
    _refuse_idle_flags(options, parser.get_defaults())
    if options.trajectories:
        stem = free_stem(Path(options.out), "convergence_trajectories")
        _save(draw_trajectories(), stem)
        print(f"Wrote {stem}.png and .pdf")
        return

    configs = [find_config(name) for name in options.config or []]
    is_study = [options.ckpt_path is None or not _is_of_a_run(path) for path in configs]
    study_configs = list(itertools.compress(configs, is_study)) or [str(DEFAULT)]
    chosen = [read_study(path) for path in study_configs]
    own: list[Instance] = []
    if options.matrices is not None:
        A, c = (torch.tensor(array.astype(float)) for array in read_npz(Path(options.matrices), ("A", "c")))
        activation = "relu" if options.activation is None else options.activation
        own.append(from_matrices(Path(options.matrices).name, A, c, activation))
    if options.ckpt_path is not None:
        saved = chosen_run(options)
        print(f"Checkpoint: {saved.path}")
        classes = class_paths([method.solver for study in chosen for method in study.methods])
        saved.check_has_samples("convergence")
        sample = as_float(data_of_run(args, saved, root=options.data.root).splits["test"].inputs[:1]).double()
        own += _from_checkpoint(saved, named_module(args, saved), sample, classes)
    for study in chosen:
        study = replace(study, backward=study.backward or options.backward, time=study.time or options.time)
        if own and study.panels:  # The name and the caption speak of the panels, which are not drawn.
            study = replace(study, name="convergence", caption="")
        instances = own or [panel.build() for panel in study.panels]
        if not (instances and study.methods):
            raise ValueError(f"the study {study.name} needs at least one entry in methods and in panels")
        results = [measure(study, instance) for instance in instances]
        stem = free_stem(Path(options.out), study.name)
        write_csv(study, results, Path(f"{stem}.csv"))
        _save(draw(study, results), stem)
        print(f"{table(study, results)}\n\nWrote {stem}.png, .pdf and .csv\n")


def _refuse_idle_flags(options: Namespace, defaults: Namespace) -> None:
    """Refuse a flag that would have no effect."""
    given = [key for key, value in options.items() if value != defaults.get(key)]
    if options.trajectories and (idle := [key for key in given if key not in ("trajectories", "out")]):
        raise ValueError(f"--trajectories draws one fixed figure, and takes no --{idle[0]}")
    if "activation" in given and options.matrices is None:
        raise ValueError("--activation is for --matrices. In a study, give each panel the key activation")
    if options.ckpt_path is None and any(key.startswith("model.") for key in given):
        raise ValueError(
            "--model.class_path and --model.init_args name a checkpoint's model, so they need --ckpt_path"
        )
    if "data.root" in given and options.ckpt_path is None:
        raise ValueError("--data.root says where a checkpoint's data is, so it needs --ckpt_path")
    if "trainer.default_root_dir" in given and options.ckpt_path != "last":
        raise ValueError("--trainer.default_root_dir is for --ckpt_path last. The plots go to --out")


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
        study = Study(**parser.instantiate(parser.parse_object(content)))
        for method in study.methods:  # A mistake in the last method must not wait for the solves before it.
            method.build()
    return study


def _is_of_a_run(config: str) -> bool:
    """Whether this is no study, but the config that names a checkpoint's own model or data module."""
    content = load_file(config)
    return isinstance(content, dict) and bool({"model", "data"} & content.keys())


@torch.no_grad()
def _from_checkpoint(
    saved: SavedRun, module: torch.nn.Module | None, sample: torch.Tensor, classes: list[str]
) -> list[Instance]:
    """Each layer that has a guarantee, with the first input that the ``sample`` gives it.

    ``classes`` are the solvers that the studies name.
    """
    network = saved.model(named_again=classes, module=module).network.double()
    owner = network if module is None else module
    names = {layer: name for name, layer in owner.named_modules() if isinstance(layer, EquilibriumLayer)}
    labels = _own_labels(saved, classes) if module is None else [_OWN_SOLVER] * len(names)
    instances: dict[EquilibriumLayer, Instance] = {}

    def note(layer: EquilibriumLayer, args: tuple[Any, ...], keywords: dict[str, Any]) -> None:
        if layer not in instances:
            parameters = list(inspect.signature(layer.forward).parameters)
            further = dict(zip(parameters, args, strict=False)) | keywords
            further.pop("x0", None)
            u = further.pop(parameters[0])
            place = f"model[{names[layer]}]" if module is None else names[layer] or "the model"
            title = f"{place}, {type(layer).__name__}"
            instances[layer] = Instance(title, layer, u.clone(), "", labels[len(instances)], further)

    hooks = [layer.register_forward_pre_hook(note, with_kwargs=True) for layer in names]
    network(sample)
    for hook in hooks:
        hook.remove()
    if not instances:
        raise ValueError(f"{saved.path} has no equilibrium layer with a guarantee")
    return list(instances.values())


def _own_labels(saved: SavedRun, classes: list[str]) -> list[str]:
    """For each equilibrium layer, its own solver's label. There is none if a study draws that solver."""
    entries = enumerate(saved.model_options["layers"])
    labels = {index: _OWN_SOLVER for index, keys in entries if "solver" in keys and keys["recurrent"]}
    for solver in reversed(saved.own_solvers):  # An entry's forward solver has the last word.
        if solver.entry not in labels:
            continue
        if solver.key == "backward_solver":
            labels[solver.entry] += ", with auto backward"
        elif set(solver.classes) <= set(classes):
            labels[solver.entry] = ""
        else:
            labels[solver.entry] = "auto, in place of the layer's own solver"
    return list(labels.values())
