"""``torch-nemo fit`` and ``torch-nemo test``."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from lightning.pytorch import Trainer
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from torch_nemo.cli.config import Parser, without_print_config
from torch_nemo.cli.help import TrainingHelp
from torch_nemo.training import Classifier, ImageData
from torch_nemo.training.checkpoints import DATA_FACTS, RUN_OPTIONS, saved_options
from torch_nemo.training.recorder import Recorder

TRAINER_DEFAULTS = {
    "default_root_dir": "runs",
    "max_epochs": 20,
    "devices": 1,
    "logger": False,
    "enable_model_summary": False,
    "num_sanity_val_steps": 0,
}


def fit(args: list[str]) -> None:
    """Train a classifier, then test it."""
    _run(["fit", *args])


def test(args: list[str]) -> None:
    """Test a checkpoint."""
    _run(["test", *args])


def _run(args: list[str]) -> None:
    try:
        with quiet_lightning():
            _CLI(
                Classifier,
                ImageData,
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
    except RuntimeError as error:
        if "Early stopping conditioned on" in str(error):  # Lightning has no other type for this mistake
            raise ValueError(str(error)) from error
        raise


class _CLI(LightningCLI):
    @staticmethod
    def subcommands() -> dict[str, set[str]]:
        inherited = LightningCLI.subcommands()
        return {name: inherited[name] | {"weights_only", "verbose"} for name in ("fit", "test")}

    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        for name in DATA_FACTS:
            parser.link_arguments(f"data.{name}", f"model.{name}", apply_on="instantiate")

    def parse_arguments(self, parser: LightningArgumentParser, args: Any) -> None:
        """Take a checkpoint's options as the defaults, so that flags and configs win over them."""
        command = args[0]
        self.config = parser.parse_args(without_print_config(args))
        if path := self.config[command].ckpt_path:
            self._parser(command).set_defaults(saved_options(path))
            self.config = parser.parse_args(args)
        elif args != without_print_config(args):
            parser.parse_args(args)  # Prints the config, and exits.
        elif command == "test":
            raise ValueError("'test' needs a checkpoint: pass --ckpt_path FILE")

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
        if config.trainer.fast_dev_run:  # a trial, which must not take a real run's folder
            return super().instantiate_trainer(**kwargs)
        recorder = Recorder(
            self.datamodule,
            config=self._parser(self.subcommand).dump(config, skip_unset=False),
            options={name: config[name] for name in RUN_OPTIONS},
            save_checkpoints=config.trainer.enable_checkpointing is not False,
        )
        self.trainer_defaults = {**self.trainer_defaults, "callbacks": [recorder]}
        # Lightning counts the recorder as a checkpoint callback, even when it saves none.
        return super().instantiate_trainer(**kwargs, enable_checkpointing=True)

    def fit(self, model: Classifier, datamodule: ImageData, ckpt_path: str | None) -> None:
        self.trainer.fit(model, datamodule=datamodule, ckpt_path=ckpt_path, weights_only=True)
        self.test(model, datamodule, None)

    def test(self, model: Classifier, datamodule: ImageData, ckpt_path: str | None) -> None:
        self.trainer.test(model, datamodule=datamodule, ckpt_path=ckpt_path, verbose=False, weights_only=True)


@contextmanager
def quiet_lightning() -> Iterator[None]:
    """Hide Lightning's tips and banners, and the notices about its own use of other libraries."""
    loggers = [logging.getLogger(f"lightning.{name}") for name in ("pytorch", "fabric")]
    levels = [logger.level for logger in loggers]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message=r".*isinstance\(treespec, LeafSpec\)")
        warnings.filterwarnings("ignore", category=DeprecationWarning, module=r"lightning\.|jsonargparse\.")
        warnings.filterwarnings("ignore", message=r"\s*Unable to serialize instance")
        for logger in loggers:
            logger.setLevel(logging.WARNING)
        try:
            yield
        finally:
            for logger, level in zip(loggers, levels, strict=True):
                logger.setLevel(level)
