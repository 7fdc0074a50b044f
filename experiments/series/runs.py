"""Train one network as a config of the series task says, for its steps or for a number of seconds."""

import time
from pathlib import Path
from typing import Any, NamedTuple

import yaml
from lightning.pytorch import Callback, LightningModule, Trainer, seed_everything

from experiments.series.rivals import rival_model
from torch_nemo.cli.terminal.quiet import quiet_lightning
from torch_nemo.training.networks.building import count_parameters
from torch_nemo.training.tasks.series.data import SeriesData
from torch_nemo.training.tasks.series.model import SeriesModel

CONFIGS = Path(__file__).resolve().parents[2] / "configs"
#: A config that trains on all of its rows holds out this share while settings are chosen.
_VAL_SHARE = 0.25


class Setting(NamedTuple):
    #: "ours", "A = 0", "LSTM", "GRU" or "REN".
    kind: str
    #: The sizes of ``rival_model``. For our layers, the first is the units of each. None keeps the config's.
    size: tuple[int, int] | None = None
    lr: float | None = None


class Scores(NamedTuple):
    rmse: float
    parameters: int
    seconds: float


class Deadline(Callback):
    """Fits the one-cycle schedule to the CPU time, and ends the run with it."""

    def __init__(self, seconds: float) -> None:
        self.seconds = seconds

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self.start = time.process_time()

    def on_train_batch_start(self, trainer: Trainer, pl_module: Any, batch: Any, batch_idx: int) -> None:
        share = (time.process_time() - self.start) / self.seconds
        pl_module.total_steps = max(trainer.global_step, 1) / max(share, 1e-6)
        trainer.should_stop = share >= 1


def run(name: str, folder: Path, setting: Setting, seed: int, seconds: float | None, stage: str) -> Scores:
    """The scores on the ``stage``, "val" or "test". With no ``seconds``, the config sets the length."""
    config = yaml.safe_load((CONFIGS / f"{name}.yaml").read_bytes())
    options, data_options = (
        config["model"],
        config["data"] | {"root": str(folder / Path(config["data"]["root"]).name)},
    )
    if stage == "val" and data_options.get("val_share") == 0:
        data_options["val_share"] = _VAL_SHARE
    is_ours = setting.kind in ("ours", "A = 0")
    for entry in options["layers"]:
        if entry["type"] == "rnn" and is_ours:
            entry["recurrent"], entry["width"] = setting.kind == "ours", (setting.size or [entry["width"]])[0]
    options["lr"] = setting.lr or options["lr"]
    with quiet_lightning():
        seed_everything(seed)
        data, kind = (
            SeriesData(**data_options),
            SeriesModel if is_ours else rival_model(setting.kind, setting.size),
        )
        model = kind(**{fact: getattr(data, fact) for fact in SeriesModel.data_facts}, **options)
        trainer = Trainer(
            max_epochs=config["trainer"]["max_epochs"] if seconds is None else 10**6,
            callbacks=[] if seconds is None else [Deadline(seconds)],
            devices=1,
            logger=False,
            enable_checkpointing=False,
            enable_progress_bar=False,
            enable_model_summary=False,
            num_sanity_val_steps=0,
        )
        start = time.process_time()
        trainer.fit(model, datamodule=data)
        taken = time.process_time() - start
        (figures,) = (trainer.validate if stage == "val" else trainer.test)(
            model, datamodule=data, verbose=False
        )
    return Scores(figures[f"{stage}_rmse"], count_parameters(model), taken)
