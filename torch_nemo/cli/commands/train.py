"""``torch-nemo fit`` and ``test``: resolve the options, read the data, and hand both to Lightning."""

import os
import sys
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from lightning.pytorch import Callback, Trainer, seed_everything
from lightning.pytorch.callbacks import ProgressBar
from lightning.pytorch.utilities.model_helpers import is_overridden

from torch_nemo.cli.options.checkpoint_flags import resuming_command
from torch_nemo.cli.options.given import GivenOptions
from torch_nemo.cli.options.own_model import build_own_model
from torch_nemo.cli.options.own_module import importable_working_folder
from torch_nemo.cli.options.parser import dump_yaml
from torch_nemo.cli.options.resolved import RunOptions, resolve
from torch_nemo.cli.terminal.lightning_errors import as_plain_errors
from torch_nemo.cli.terminal.quiet import QuietWorkers, quiet_lightning
from torch_nemo.cli.terminal.signals import KeepSignals, stoppable
from torch_nemo.training.data_module import TaskData
from torch_nemo.training.learner import Learner
from torch_nemo.training.networks.building import count_parameters
from torch_nemo.training.networks.equilibria import solving_modules
from torch_nemo.training.optimisation import Optimisation
from torch_nemo.training.readers.tables.table import Table
from torch_nemo.training.runs import folders
from torch_nemo.training.runs.finders import remove_finders, searched_options
from torch_nemo.training.runs.in_memory import checkpoint_bytes
from torch_nemo.training.runs.random_state import RandomState
from torch_nemo.training.runs.recorder import CLASSES, RUN_OPTIONS, Recorder


def fit(flags: list[str]) -> None:
    """Train a network, then test it."""
    with _prepared("fit", flags) as run:
        run.fit()


def test(flags: list[str]) -> None:
    """Test a checkpoint."""
    with _prepared("test", flags) as run, warnings.catch_warnings():
        warnings.filterwarnings("ignore", message=".*callbacks used to create")  # A test needs none.
        run.test(run.config.ckpt_path)


def fit_in_memory(flags: list[str], data_options: Mapping[str, Any], table: Table) -> bytes:
    """The checkpoint of a ``fit`` on a table that stands in for ``data.root``, with no test and no folder."""
    with quiet_lightning(), as_plain_errors(), _environment_kept():
        options = resolve("fit", GivenOptions(flags))
        for name, value in {"root": str(table.path), **data_options}.items():
            options.config.data[name] = value
        run = _Run(["fit", *flags], options, table)
        run.train()
        return run.checkpoint_in_memory()


def checked_options(flags: list[str], builds: bool) -> tuple[dict[str, Any], list[str]]:
    """The options of a ``fit`` and its notes. If this ``builds`` the run, that checks the data too."""
    with quiet_lightning(), as_plain_errors(), importable_working_folder(), _environment_kept():
        options = resolve("fit", GivenOptions(flags))
        plain = options.plain()
        if builds:
            _Run(["fit", *flags], options)
        return plain, options.notes


@contextmanager
def _environment_kept() -> Iterator[None]:
    """Lightning leaves the seed in the environment, where a later run would find it."""
    before = os.environ.copy()
    try:
        yield
    finally:
        os.environ.clear()
        os.environ.update(before)


@contextmanager
def _prepared(command: str, flags: list[str]) -> Iterator["_Run"]:
    given = GivenOptions(flags)
    with stoppable(), quiet_lightning(), as_plain_errors(), importable_working_folder():
        run = _Run([command, *flags], resolve(command, given))
        with run.in_its_folder():
            yield run


class _Run:
    """The data, the model and the trainer of one command."""

    def __init__(self, arguments: list[str], options: RunOptions, table: Table | None = None) -> None:
        self.config = options.config
        self._table = table
        self._options = options
        self._arguments = arguments
        if (seed := self.config.seed_everything) is not False:
            self.config.seed_everything = seed_everything(None if seed is True else seed, workers=True)
        built = options.parser.instantiate(self.config)
        self._own_folder = self._folder_to_resume_in() if arguments[0] == "fit" else None
        self._data, self._data_info = self._read_data(built.data)
        self._module = build_own_model(options.own_model)
        self._model = self._build_model()
        self._recorder: Recorder | None = None
        self._trainer = self._build_trainer(dict(vars(built.trainer)))

    def fit(self) -> None:
        searched = searched_options(self._trainer)
        with stoppable(self._how_to_resume):
            self.train()
            if self._trainer.is_global_zero and self._trainer.strategy.launcher is None:
                for key in searched:
                    print(f"The search set {key} to {self._owner(key).hparams[key.partition('.')[2]]:g}")
            if is_overridden("test_dataloader", self._data):
                self.test(self._checkpoint_of_spawned_processes())
            elif self._recorder is not None and self._trainer.is_global_zero:
                self._checkpoint_of_spawned_processes()
                self._recorder.write_summary(self._model, {})

    def train(self) -> None:
        """Afterwards, the model has the weights of its best epoch."""
        searched, saved = searched_options(self._trainer), self._options.saved
        if "model.lr" in searched and not self._model.optimisation.is_one_cycle:
            raise ValueError(
                "LearningRateFinder sets the one-cycle schedule's peak; drop optimizer and lr_scheduler"
            )
        if saved is None:
            self._model.start_from(self._data)
        elif searched:  # The checkpoint holds what the search found.
            remove_finders(self._trainer)
            for key in searched:
                self._owner(key).hparams[key.partition(".")[2]] = saved.options.get(key)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", message=".*have no `val_dataloader`")  # It is optional.
            self._trainer.fit(
                self._model, datamodule=self._data, ckpt_path=self.config.ckpt_path, weights_only=True
            )

    def checkpoint_in_memory(self) -> bytes:
        self._data.hparams["root"] = None  # There is no such file.
        return checkpoint_bytes(self._trainer)

    def test(self, checkpoint: str | Path | None) -> None:
        remove_finders(self._trainer)
        self._trainer.test(
            self._model, datamodule=self._data, ckpt_path=checkpoint, verbose=False, weights_only=True
        )

    @contextmanager
    def in_its_folder(self) -> Iterator[None]:
        """Take the run's folder and say so, before any process is spawned that could not hand it back."""
        self._model.try_out()
        if self._recorder is None or not self._trainer.is_global_zero:
            yield
            return
        folder = self._own_folder or folders.claim_folder(Path(self._trainer.default_root_dir))
        self._recorder.folder = folder
        try:
            print(*self._opening_lines(), f"Outputs: {folder}", sep="\n", flush=True)
            yield
        finally:
            folders.release_if_unused(folder)

    def _opening_lines(self) -> Iterator[str]:
        if self.config.ckpt_path:
            yield f"Checkpoint: {self.config.ckpt_path}"
        yield f"Data: {self._data_info.describe()}"
        if isinstance(self._data, TaskData):
            yield from self._data.details()
        yield f"Model: {count_parameters(self._model):,} parameters"
        if self._module is not None:
            found = solving_modules(self._module).items()
            listing = ", ".join(f"{name or 'the model'} ({type(each).__name__})" for name, each in found)
            yield f"Equilibria in {self._options.own_model['class_path']}: {listing or 'none'}"
        if optimizer := self._model.optimisation.optimizer:
            yield f"Optimiser: {optimizer['class_path']}, so model.lr and model.weight_decay are not used"
        yield from (f"Note: {note}" for note in self._options.notes)

    # Building the parts.

    def _read_data(self, built: Any) -> tuple[Any, Any]:
        """The data module, and what knows its facts. With a checkpoint, files are read by its schema."""
        task, saved = self._options.task, self._options.saved
        if self._options.given.names_own_module and task.inspect_module is not None:
            return built, task.inspect_module(built)
        data = task.data(**vars(built))
        data.saved_schema = saved.schema if saved else None
        if self._table is not None:
            data.given_table = self._table  # type: ignore[attr-defined]
        return data, data

    def _build_model(self) -> Learner:
        """The data has its say in the options first, and the config records the outcome."""
        config, (task, saved) = self.config, (self._options.task, self._options.saved)
        suggested = {} if saved else self._data_info.suggested_options(vars(config.model))
        own = {} if self._module is None else {"module": self._module}
        if own:
            suggested.pop("model.linear_path", None)
        unset = {
            key: value for key, value in suggested.items() if self._options.given.values.get(key) is None
        }
        for key, value in (unset | self._data_info.required_options()).items():
            config[key] = value
            if key.startswith("data."):
                self._data.hparams[key.removeprefix("data.")] = value
        facts = {name: getattr(self._data_info, name) for name in task.model.data_facts}
        if saved:  # The weights go with the scaling that they were trained under.
            kept = facts.keys() - {"target_scale", *dict(task.model.fixed_facts)}
            facts |= {name: saved.model_options.get(name) for name in kept}
        model = task.model(**facts, **vars(config.model), **own)
        model.optimisation = Optimisation(
            *(config[key] and config[key].as_dict() for key in Optimisation._fields)
        )
        config.model.layers = model.hparams["layers"]  # Their defaults have been filled in.
        return model

    def _build_trainer(self, arguments: dict[str, Any]) -> Trainer:
        given = arguments["callbacks"] or []
        callbacks: list[Callback] = list(given) if isinstance(given, list) else [given]
        # A file or a pipe gets a line an epoch, unless the user has asked for a bar or for nothing.
        has_bar = any(isinstance(callback, ProgressBar) for callback in callbacks)
        prints_lines = arguments["enable_progress_bar"] is None and not has_bar and not sys.stdout.isatty()
        if prints_lines:
            arguments["enable_progress_bar"] = False
        callbacks += [KeepSignals(), QuietWorkers(), RandomState(self.config.seed_everything)]
        # A trial must not take a real run's folder.
        if not arguments["fast_dev_run"] and self._table is None:
            recorded = self._options.plain()
            if self._own_folder:  # The folder's config repeats the run from its start.
                recorded["ckpt_path"] = None
            classes = {"model": self._options.own_model} | {
                key: recorded[key] for key in Optimisation._fields
            }
            remembered = {name: self.config[name] for name in RUN_OPTIONS}
            self._recorder = Recorder(
                self._data_info,
                config=dump_yaml(recorded),
                options=remembered | {CLASSES: {key: value for key, value in classes.items() if value}},
                save_checkpoints=arguments["enable_checkpointing"] is not False,
                print_epochs=prints_lines,
                row_every=arguments["log_every_n_steps"],
            )
            callbacks.append(self._recorder)
            # Lightning counts the recorder as a checkpoint callback, even when it saves none.
            arguments["enable_checkpointing"] = True
        arguments["callbacks"] = callbacks
        return Trainer(**arguments)

    def _owner(self, option: str) -> Any:
        return self._model if option.startswith("model.") else self._data

    # Resuming.

    def _folder_to_resume_in(self) -> Path | None:
        """The checkpoint's own folder, unless the user sends the run elsewhere."""
        given, saved = self._options.given.values, self._options.saved
        folder = folders.own_folder(saved.path) if saved else None
        root = Path(self.config.trainer.default_root_dir or ".")
        if folder is None or given["ckpt_path"] == "last" or folders.belongs_to(folder, root):
            return folder
        return None if "trainer.default_root_dir" in given else folder

    def _checkpoint_of_spawned_processes(self) -> Path | None:
        """Spawned processes hand back their weights alone, so the rest is read from what they wrote."""
        if self._recorder is None or self._recorder.history:
            return None
        self._recorder.read_history()
        checkpoint = self._recorder.folder / folders.CHECKPOINT
        return checkpoint if checkpoint.is_file() else None

    def _how_to_resume(self) -> str:
        if self._recorder is None or not (self._recorder.folder / folders.CHECKPOINT).is_file():
            return "No epoch was saved; run the same command again."
        arguments = self._arguments
        if self._own_folder and not folders.belongs_to(
            self._own_folder, Path(self._trainer.default_root_dir)
        ):
            arguments = [*arguments, f"--trainer.default_root_dir={self._own_folder}"]
        return f"Resume with: {resuming_command(arguments, self._recorder.folder / folders.CHECKPOINT)}"
