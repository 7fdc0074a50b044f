"""``torch-nemo export``."""

import json
import logging
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from torch_nemo import deploy
from torch_nemo.cli.options.checkpoint_flags import add_checkpoint_flags, chosen_run, named_module
from torch_nemo.cli.options.own_module import importable_working_folder
from torch_nemo.cli.options.parser import Parser
from torch_nemo.cli.terminal.outputs import free_stem
from torch_nemo.cli.terminal.signals import stoppable
from torch_nemo.training.readers.tables.cells import MISSING, key
from torch_nemo.training.saved_run import SavedRun


@stoppable()
@importable_working_folder()
def export(args: list[str]) -> None:
    """Write a checkpoint's network as ONNX."""
    parser = Parser(prog="torch-nemo export", description="Write a checkpoint's network as an ONNX file.")
    add_checkpoint_flags(parser, "the checkpoint", required=True)
    parser.add_argument("--config", help="for a model of your own, a config that names it")
    parser.add_argument("--out", help="the file to write; by default model.onnx beside the checkpoint")
    parser.add_argument("--tol", type=float, default=1e-5, help="the tolerance on which its loops stop")
    options = parser.parse_args(args)

    saved = chosen_run(options)
    if saved.task.for_export is None:
        raise ValueError(f"{saved.path} was trained on {saved.task.subject}, which export does not cover")
    path = saved.path
    saved.announce_offsets()
    network, example, facts, takes_dt = saved.task.for_export(saved.trained(named_module(args, saved)))
    frozen = deploy.freeze(network, options.tol)
    out = Path(options.out or f"{free_stem(path.parent, 'model')}.onnx")
    if out.is_dir() or (out.exists() and out.samefile(path)):
        raise ValueError(f"--out must name a file other than the checkpoint; got {out}")
    out.parent.mkdir(parents=True, exist_ok=True)
    logging.getLogger("torch.onnx").setLevel(logging.ERROR)
    deploy.export_onnx(frozen, example, out, _metadata(saved, facts), takes_dt=takes_dt)
    if isinstance(frozen, deploy.FrozenRecurrent):
        state = f"state (1, batch, {frozen(example)[1].shape[2]}){', dt (length, batch)' * takes_dt}"
        signature = f"input (length, batch, {example.shape[2]}), {state} -> output, next_state"
    else:
        signature = f"input (batch, {', '.join(map(str, example.shape[1:]))}) -> output, converged"
    print(f"Checkpoint: {path}\nWrote {out}: {signature}")


def _metadata(saved: SavedRun, others: Mapping[str, Any]) -> dict[str, str]:
    """What a program without this package needs to know of the data, each entry as JSON."""
    schema, codes = saved.schema, saved.data_options.get("missing")
    missing = MISSING.union(() if codes is None else map(key, str(codes).split(",")))
    facts = schema.to_plain() | {"missing": sorted(missing) if schema.columns else None, **others}
    return {name: json.dumps(value) for name, value in facts.items() if value}
