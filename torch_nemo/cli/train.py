"""``torch-nemo fit`` and ``torch-nemo test``."""

import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any

from lightning.pytorch import LightningDataModule, Trainer
from lightning.pytorch.callbacks import ProgressBar
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI
from lightning.pytorch.utilities.exceptions import MisconfigurationException
from torch.multiprocessing import ProcessExitedException, ProcessRaisedException

from torch_nemo.cli.choice import chosen_task, given_options, names_own_module
from torch_nemo.cli.config import Parser, without_print_config
from torch_nemo.cli.help import TrainingHelp
from torch_nemo.cli.own_module import importable_working_folder
from torch_nemo.cli.quiet import QuietWorkers, quiet_lightning
from torch_nemo.cli.saved_runs import chosen_checkpoint, resuming_command
from torch_nemo.cli.signals import KeepSignals, stoppable
from torch_nemo.training import ImageData, folders
from torch_nemo.training.architecture import count_parameters
from torch_nemo.training.checkpoints import RUN_OPTIONS, own_module_needed, saved_options, saved_schema
from torch_nemo.training.datasets import SAMPLE_NAME, name_for
from torch_nemo.training.finders import remove_finders, searched_options
from torch_nemo.training.learner import Learner
from torch_nemo.training.random_state import RandomState
from torch_nemo.training.recorder import Recorder
from torch_nemo.training.survey import Survey
from torch_nemo.training.tasks import SAMPLES, DataModule, Task

TRAINER_DEFAULTS = {
    "default_root_dir": folders.DEFAULT_ROOT,
    "max_epochs": 20,
    "devices": 1,
    "logger": False,
    "enable_model_summary": False,
    "num_sanity_val_steps": 0,
}


def fit(args: list[str]) -> None:
    """Train a network, then test it."""
    _run(["fit", *args])


def test(args: list[str]) -> None:
    """Test a checkpoint."""
    _run(["test", *args])


def _run(args: list[str]) -> None:
    own_module = names_own_module(given_options(args[1:]))
    try:
        with stoppable(), quiet_lightning(), importable_working_folder() if own_module else nullcontext():
            _CLI(
                chosen_task(args[1:]),
                own_module,
                args=args,
                parser_class=Parser,
                parser_kwargs={"prog": "torch-nemo", "formatter_class": TrainingHelp},
                trainer_defaults=TRAINER_DEFAULTS,
                seed_everything_default=0,
                save_config_callback=None,
                auto_configure_optimizers=False,
                load_from_checkpoint_support=False,
            )
    except MisconfigurationException as error:
        raise ValueError(str(error)) from error
    except ProcessRaisedException as error:  # Its text is the spawned process's traceback.
        kind, _, message = str(error).strip().splitlines()[-1].partition(": ")
        if kind.endswith(("ValueError", "OSError", "ConvergenceError", "MisconfigurationException")):
            raise ValueError(message) from error
        raise
    except ProcessExitedException as error:
        raise ChildProcessError(str(error)) from error
    except RuntimeError as error:
        if "Early stopping conditioned on" in str(error):  # Lightning has no other type for this mistake
            raise ValueError(str(error)) from error
        raise


class _CLI(LightningCLI):
    def __init__(self, task: Task, own_module: bool, **options: Any) -> None:
        if own_module and task is not SAMPLES:
            raise ValueError(f"data.class_path is for {SAMPLES.subject}, and this run is on {task.subject}")
        self._task, self._own_module = task, own_module
        self._source: DataModule | Survey | None = None
        data = LightningDataModule if own_module else task.data
        super().__init__(task.model, data, subclass_mode_data=own_module, **options)

    @staticmethod
    def subcommands() -> dict[str, set[str]]:
        inherited = LightningCLI.subcommands()
        return {name: inherited[name] | {"weights_only", "verbose"} for name in ("fit", "test")}

    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        for name in self._task.data_facts:
            parser.link_arguments("data", f"model.{name}", self._fact(name), apply_on="instantiate")

    def _fact(self, name: str) -> Callable[[Any], Any]:
        return lambda data: getattr(self._opened(data), name)

    def _opened(self, data: Any) -> DataModule | Survey:
        """What knows the facts of the run's data. With a checkpoint, files are read by its schema."""
        if self._source is None:
            if isinstance(data, ImageData) and (path := self.config[self.subcommand].ckpt_path):
                data.saved_schema = saved_schema(path)
            self._source = Survey(data) if self._own_module else data
        return self._source

    def parse_arguments(self, parser: LightningArgumentParser, args: Any) -> None:
        """Take a checkpoint's options as the defaults, so that flags and configs win over them."""
        command = args[0]
        self.config = parser.parse_args(without_print_config(args))
        self._args: list[str] = args
        self._own_folder: Path | None = None
        if self.config[command].ckpt_path:
            path = chosen_checkpoint(self.config[command])
            self._parser(command).set_defaults(self._defaults_from(path))
            self.config = parser.parse_args(args)
            if command == "fit":
                self._own_folder = self._folder_to_resume_in(path)
            self.config[command].ckpt_path = str(path)
        elif args != without_print_config(args):
            parser.parse_args(args)  # Prints the config, and exits.
        elif command == "test":
            raise ValueError("'test' needs a checkpoint: pass --ckpt_path FILE, or --ckpt_path last")
        if not self._own_module:
            self._settle_data_source()

    def _defaults_from(self, checkpoint: Path) -> dict[str, Any]:
        saved = saved_options(checkpoint)
        if self._own_module:
            return {key: value for key, value in saved.items() if not key.startswith("data.")}
        has_data = any(key.startswith("data.") for key in saved)
        if not (has_data or given_options(self._args).keys() & {"data.name", "data.root"}):
            raise ValueError(own_module_needed(checkpoint))
        return saved

    def _is_given(self, key: str) -> bool:
        """Whether a flag or a config sets this text option, be it to its default."""
        command, unset = self._args[0], "<unset>"
        parser = self._parser(command)
        default = parser.get_default(key)
        parser.set_defaults({key: unset})
        try:
            return self.parser.parse_args(self._args)[command][key] != unset
        finally:
            parser.set_defaults({key: default})

    def _folder_to_resume_in(self, checkpoint: Path) -> Path | None:
        """The checkpoint's own folder, unless the user sends the run elsewhere."""
        config, folder = self.config.fit, folders.own_folder(checkpoint)
        root = Path(config.trainer.default_root_dir or ".")
        if folder is None or config.ckpt_path == "last" or folders.belongs_to(folder, root):
            return folder
        return None if self._is_given("trainer.default_root_dir") else folder

    def _settle_data_source(self) -> None:
        """The bundled sample has no root, so a root without a name means other data."""
        data = self.config[self._args[0]].data
        if data.name != SAMPLE_NAME or data.root in ("data", None):
            return
        if not self._is_given("data.name"):
            data.name = name_for(data.root)
        elif not self._is_given("data.root"):  # It is a checkpoint's.
            data.root = "data"

    def _parse_ckpt_path(self) -> None:
        """Do nothing: Lightning would put the checkpoint's options over the user's."""

    def before_instantiate_classes(self) -> None:
        """Refuse a key that was left empty, which jsonargparse passes on as None whatever its type."""
        defaults = self._parser(self.subcommand).get_defaults()
        for key, value in self.config[self.subcommand].items():
            if value is None and key.startswith(("model.", "data.")) and defaults.get(key) is not None:
                raise ValueError(f"{key} needs a value")
        trainer = self.config[self.subcommand].trainer
        if trainer.barebones:
            raise ValueError("trainer.barebones is not supported: it would switch off the run's outputs")
        if trainer.max_epochs == -1 and trainer.max_steps == -1:
            raise ValueError("the one-cycle schedule needs an end: set trainer.max_epochs or max_steps")

    def instantiate_trainer(self, **kwargs: Any) -> Trainer:
        config = self.config[self.subcommand]
        config.model.layers = self.model.hparams.layers  # With their defaults filled in.
        source = self._opened(self.datamodule)
        if isinstance(source, ImageData | Survey) and not source.in_unit_range:
            config.model.clip = self.model.hparams["clip"] = False
        plain = self._wants_plain_progress()
        if plain:
            kwargs["enable_progress_bar"] = False
        callbacks = [KeepSignals(), QuietWorkers(), RandomState(config.seed_everything)]
        self.recorder = None
        if not config.trainer.fast_dev_run:  # a trial, which must not take a real run's folder
            recorded = config.clone()
            if self._own_folder:  # The folder's config repeats the run from its start.
                recorded.ckpt_path = None
            self.recorder = Recorder(
                source,
                config=self._parser(self.subcommand).dump(recorded, skip_unset=False),
                options={name: config[name] for name in RUN_OPTIONS},
                save_checkpoints=config.trainer.enable_checkpointing is not False,
                print_epochs=plain,
            )
            callbacks.append(self.recorder)
            # Lightning counts the recorder as a checkpoint callback, even when it saves none.
            kwargs["enable_checkpointing"] = True
        self.trainer_defaults = {**self.trainer_defaults, "callbacks": callbacks}
        return super().instantiate_trainer(**kwargs)

    def _wants_plain_progress(self) -> bool:
        """A file or a pipe gets a line an epoch, unless the user has asked for a bar or for nothing."""
        trainer = self.config_init[self.subcommand].trainer
        callbacks = trainer.callbacks if isinstance(trainer.callbacks, list) else [trainer.callbacks]
        has_bar = any(isinstance(callback, ProgressBar) for callback in callbacks)
        return trainer.enable_progress_bar is None and not has_bar and not sys.stdout.isatty()

    def fit(self, model: Learner, datamodule: DataModule, ckpt_path: str | None) -> None:
        searched = searched_options(self.trainer)
        if ckpt_path and searched:  # The checkpoint holds what the search found.
            remove_finders(self.trainer)
            saved = saved_options(ckpt_path)
            if "model.lr" in searched:
                model.hparams["lr"] = saved["model.lr"]
            if "data.batch_size" in searched and isinstance(datamodule, ImageData):
                datamodule.batch_size = datamodule.hparams["batch_size"] = saved["data.batch_size"]
        with self._run_folder(), stoppable(self._how_to_resume), warnings.catch_warnings():
            warnings.filterwarnings("ignore", message=".*have no `val_dataloader`")  # It is optional.
            self.trainer.fit(model, datamodule=datamodule, ckpt_path=ckpt_path, weights_only=True)
            if self.recorder and not self.recorder.history:
                self.recorder.read_history()
            found = {"model.lr": model.hparams["lr"], "data.batch_size": datamodule.hparams.get("batch_size")}
            if self.trainer.is_global_zero and self.trainer.strategy.launcher is None:
                for key in searched:
                    print(f"The search set {key} to {found[key]:g}")
            if not isinstance(self._source, Survey) or self._source.has("test"):
                self._test(model, datamodule, None)

    def test(self, model: Learner, datamodule: DataModule, ckpt_path: str | None) -> None:
        with self._run_folder(), warnings.catch_warnings():
            warnings.filterwarnings("ignore", message=".*callbacks used to create")  # A test needs none.
            self._test(model, datamodule, ckpt_path)

    def _test(self, model: Learner, datamodule: DataModule, ckpt_path: str | None) -> None:
        remove_finders(self.trainer)
        self.trainer.test(model, datamodule=datamodule, ckpt_path=ckpt_path, verbose=False, weights_only=True)

    @contextmanager
    def _run_folder(self) -> Iterator[None]:
        """Take the run's folder and say so, before any process is spawned that could not hand it back."""
        if self.recorder is None or not self.trainer.is_global_zero:
            yield
            return
        folder = self._own_folder or folders.claim_folder(Path(self.trainer.default_root_dir))
        self.recorder.folder = folder
        try:
            if checkpoint := self.config[self.subcommand].ckpt_path:
                print(f"Checkpoint: {checkpoint}")
            print(f"Data: {self._opened(self.datamodule).describe()}")
            print(f"Model: {count_parameters(self.model):,} parameters")
            print(f"Outputs: {folder}", flush=True)
            yield
        finally:
            folders.release_if_unused(folder)

    def _how_to_resume(self) -> str:
        if self.recorder is None or not (self.recorder.folder / folders.CHECKPOINT).is_file():
            return "No epoch was saved; run the same command again."
        args = self._args
        if self._own_folder and not folders.belongs_to(self._own_folder, Path(self.trainer.default_root_dir)):
            args = [*args, f"--trainer.default_root_dir={self._own_folder}"]
        return f"Resume with: {resuming_command(args, self.recorder.folder / folders.CHECKPOINT)}"
