"""``torch-nemo predict``."""

import inspect
import warnings
from pathlib import Path

from torch_nemo.cli.options.checkpoint_flags import add_checkpoint_flags, chosen_run, named_module
from torch_nemo.cli.options.help import argument_text
from torch_nemo.cli.options.own_module import importable_working_folder
from torch_nemo.cli.options.parser import Parser
from torch_nemo.cli.terminal.outputs import free_stem
from torch_nemo.cli.terminal.signals import stoppable
from torch_nemo.cli.terminal.spreadsheets import write_csv
from torch_nemo.errors import ConvergenceWarning, check_number
from torch_nemo.training.task import PredictionInput
from torch_nemo.training.tasks import TASKS


@stoppable()
@importable_working_folder()
def predict(flags: list[str]) -> None:
    """Write a checkpoint's prediction for each input as a row of a CSV file."""
    options = _parser().parse_args(flags)
    saved, source = chosen_run(options), Path(options.input).expanduser()
    given = {name: value for name, value in vars(options.data).items() if value is not None}
    if unused := given.keys() - set(saved.task.prediction_options):
        raise ValueError(
            f"{saved.path} was trained on {saved.task.subject}, which take no --data.{min(unused)}"
        )
    if options.epsilon is not None:
        check_number("--epsilon", options.epsilon, "at least 0", lambda epsilon: epsilon >= 0)
        saved.check_can_certify("--epsilon")
    out = Path(options.out or f"{free_stem(saved.path.parent, 'predictions')}.csv").expanduser()
    read = [saved.path, source, *(Path(value) for value in given.values() if isinstance(value, str))]
    if out.is_dir() or any(out.exists() and file.exists() and out.samefile(file) for file in read):
        raise ValueError(f"--out must name a file other than the inputs and the checkpoint; got {out}")
    trained = saved.trained(named_module(flags, saved))
    columns = saved.task.predict(trained, PredictionInput(source, given, options.epsilon))
    write_csv(out, columns, digits=15 if saved.schema.target_offsets else 8)
    rows = len(next(iter(columns.values())))
    print(f"Checkpoint: {saved.path}\nWrote {rows:,} predictions to {out}")
    if failed := columns.get("converged", []).count(False):
        message = f"{failed:,} of {rows:,} predictions did not converge; see the column 'converged'"
        warnings.warn(message, ConvergenceWarning, stacklevel=1)


def _parser() -> Parser:
    parser = Parser(prog="torch-nemo predict", description="Predict new inputs with a checkpoint's network.")
    add = parser.add_argument
    add_checkpoint_flags(parser, "the checkpoint", required=True)
    parser.add_argument("--config", help="for a model of your own, a config that names it")
    add("--input", required=True, help="a CSV, .npz, IDX or image file, or a folder of images")
    add("--out", help="the CSV file to write; by default predictions.csv beside the checkpoint")
    add("--epsilon", type=float, help="also say whether each label is certified in this ℓ∞ radius")
    owners = {name: task.data for task in reversed(TASKS) for name in task.prediction_options}
    for name, owner in sorted(owners.items()):
        kind = inspect.signature(owner).parameters[name].annotation
        add(f"--data.{name}", type=kind | None, metavar=name.upper(), help=argument_text(owner, name))
    return parser
