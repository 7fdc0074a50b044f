"""``torch-nemo export``."""

import json
import logging
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from torch_nemo import deploy
from torch_nemo.cli.options.checkpoint_flags import add_checkpoint_flags, chosen_run
from torch_nemo.cli.options.parser import Parser
from torch_nemo.cli.terminal.outputs import free_stem
from torch_nemo.cli.terminal.signals import stoppable
from torch_nemo.training.readers.tables.cells import MISSING
from torch_nemo.training.schema import Schema


@stoppable()
def export(args: list[str]) -> None:
    """Write a checkpoint's network as ONNX."""
    parser = Parser(prog="torch-nemo export", description="Write a checkpoint's network as an ONNX file.")
    add_checkpoint_flags(parser, "the checkpoint", required=True)
    parser.add_argument("--out", help="the file to write; by default model.onnx beside the checkpoint")
    parser.add_argument("--tol", type=float, default=1e-5, help="the tolerance on which its loops stop")
    options = parser.parse_args(args)

    saved = chosen_run(options)
    if saved.task.for_export is None:
        raise ValueError(f"{saved.path} was trained on {saved.task.subject}, which export does not cover")
    (network, example, facts, takes_dt), path = saved.task.for_export(saved.trained()), saved.path
    frozen = deploy.freeze(network, options.tol)
    out = Path(options.out or f"{free_stem(path.parent, 'model')}.onnx")
    if out.is_dir() or (out.exists() and out.samefile(path)):
        raise ValueError(f"--out must name a file other than the checkpoint; got {out}")
    out.parent.mkdir(parents=True, exist_ok=True)
    logging.getLogger("torch.onnx").setLevel(logging.ERROR)
    deploy.export_onnx(frozen, example, out, _metadata(saved.schema, facts), takes_dt=takes_dt)
    if isinstance(frozen, deploy.FrozenRecurrent):
        state = f"state (1, batch, {frozen(example)[1].shape[2]}){', dt (length, batch)' * takes_dt}"
        signature = f"input (length, batch, {example.shape[2]}), {state} -> output, next_state"
    else:
        signature = f"input (batch, {', '.join(map(str, example.shape[1:]))}) -> output, converged"
    print(f"Checkpoint: {path}\nWrote {out}: {signature}")


def _metadata(schema: Schema, others: Mapping[str, Any]) -> dict[str, str]:
    """What a program without this package needs to know of the data, each entry as JSON."""
    facts = schema.to_plain() | {"missing": sorted(MISSING) if schema.columns else None, **others}
    return {name: json.dumps(value) for name, value in facts.items() if value}
