"""``torch-nemo export``."""

import json
import logging
from pathlib import Path

import torch

from torch_nemo import deploy
from torch_nemo.cli.config import Parser
from torch_nemo.cli.outputs import free_stem
from torch_nemo.cli.saved_runs import add_checkpoint_flags, chosen_checkpoint
from torch_nemo.cli.signals import stoppable
from torch_nemo.training.checkpoints import load_model, saved_input_shape, saved_schema
from torch_nemo.training.tables.cells import MISSING


@stoppable()
def export(args: list[str]) -> None:
    """Write a checkpoint's network as ONNX."""
    parser = Parser(prog="torch-nemo export", description="Write a checkpoint's network as an ONNX file.")
    add_checkpoint_flags(parser, "the checkpoint", required=True)
    parser.add_argument("--out", help="the file to write; by default model.onnx beside the checkpoint")
    parser.add_argument("--tol", type=float, default=1e-5, help="the tolerance on which its loops stop")
    options = parser.parse_args(args)

    path = chosen_checkpoint(options)
    example = torch.zeros(1, *saved_input_shape(path))
    frozen = deploy.freeze(load_model(path).float(), options.tol)
    out = Path(options.out or f"{free_stem(path.parent, 'model')}.onnx")
    if out.is_dir() or (out.exists() and out.samefile(path)):
        raise ValueError(f"--out must name a file other than the checkpoint; got {out}")
    out.parent.mkdir(parents=True, exist_ok=True)
    logging.getLogger("torch.onnx").setLevel(logging.ERROR)
    deploy.export_onnx(frozen, example, out, _metadata(path))
    sizes = ", ".join(map(str, example.shape[1:]))
    print(f"Checkpoint: {path}\nWrote {out}: input (batch, {sizes}) -> output, converged")


def _metadata(checkpoint: Path) -> dict[str, str]:
    """What a program without this package needs to know of the data, each entry as JSON."""
    schema = saved_schema(checkpoint)
    facts = schema.to_plain() | {"missing": sorted(MISSING) if schema.columns else None}
    return {name: json.dumps(value) for name, value in facts.items() if value}
