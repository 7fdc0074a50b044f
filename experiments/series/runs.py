"""Train one network as a config of the series task says, for its steps or for a number of seconds."""

import copy
import math
import tempfile
import time
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import yaml
from lightning.pytorch import Callback, LightningModule, Trainer, seed_everything

from series.rivals import rival_model
from torch_nemo.cli.terminal.quiet import quiet_lightning
from torch_nemo.training.networks.building import count_parameters
from torch_nemo.training.tasks.series.data import SeriesData
from torch_nemo.training.tasks.series.model import SeriesModel

CONFIGS = Path(__file__).resolve().parents[2] / "configs"
#: A config that trains on all of its rows is validated on each of this many blocks of them in turn.
_BLOCKS = 3
#: The first rows of a record, which set its start and so are never held out.
_START_ROWS = 50


class Setting(NamedTuple):
    """A network and its training. What is None stays as the config has it."""

    #: "ours", "A = 0", "LSTM", "GRU" or "REN".
    kind: str
    #: The sizes of ``rival_model``. For our layers, the first is the units of each.
    size: tuple[int, int] | None = None
    lr: float | None = None
    weight_decay: float | None = None
    #: The rows in a window, and the windows in a batch.
    windows: tuple[int, int] | None = None
    #: The length of the training, as CPU time or as a number of steps.
    seconds: float | None = None
    steps: int | None = None


class Scores(NamedTuple):
    rmse: float
    parameters: int
    seconds: float
    steps: int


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


def read_config(name: str, folder: Path) -> dict[str, Any]:
    """The shipped config, with its file in ``folder``."""
    config = yaml.safe_load((CONFIGS / f"{name}.yaml").read_bytes())
    config["data"]["root"] = str(folder / Path(config["data"]["root"]).name)
    return config


def validation_error(config: dict[str, Any], setting: Setting) -> float:
    """The RMSE on the config's validation rows, or by cross-validation if it has none."""
    if config["data"]["val_share"]:
        return run(config, setting, 0, "val").rmse
    source, target = config["data"]["inputs"], config["data"]["target"]
    table = np.genfromtxt(config["data"]["root"], delimiter=",", names=True)
    block_of_row = (np.arange(len(table)) - _START_ROWS) * _BLOCKS // (len(table) - _START_ROWS)
    header, squares = f"{source},{target},held_out", []
    with tempfile.TemporaryDirectory() as folder:
        data = config["data"] | {"root": f"{folder}/block.csv", "test_columns": f"{target}=held_out"}
        for block in range(_BLOCKS):
            trained = np.where(block_of_row == block, np.nan, table[target])
            held_out = np.where((block_of_row == block) | (block_of_row < 0), table[target], np.nan)
            rows = np.column_stack([table[source], trained, held_out])
            np.savetxt(data["root"], rows, delimiter=",", header=header, comments="")
            squares.append(run(config | {"data": data}, setting, block, "test").rmse ** 2)
    return math.sqrt(sum(squares) / _BLOCKS)


def run(config: dict[str, Any], setting: Setting, seed: int, stage: str) -> Scores:
    """The scores on the ``stage``, "val" or "test". A run that diverges has an infinite error."""
    with quiet_lightning():
        seed_everything(seed)
        data, model = _build(config, setting)
        trainer = Trainer(
            max_epochs=10**6 if setting.seconds or setting.steps else config["trainer"]["max_epochs"],
            max_steps=setting.steps or -1,
            callbacks=[] if setting.seconds is None else [Deadline(setting.seconds)],
            devices=1,
            logger=False,
            enable_checkpointing=False,
            enable_progress_bar=False,
            enable_model_summary=False,
            num_sanity_val_steps=0,
        )
        start = time.process_time()
        try:
            trainer.fit(model, datamodule=data)
        except ValueError as error:
            if "diverged" not in str(error):
                raise
            return Scores(math.inf, count_parameters(model), time.process_time() - start, trainer.global_step)
        taken = time.process_time() - start
        score = trainer.validate if stage == "val" else trainer.test
        (figures,) = score(model, datamodule=data, verbose=False)
    return Scores(figures[f"{stage}_rmse"], count_parameters(model), taken, trainer.global_step)


def _build(config: dict[str, Any], setting: Setting) -> tuple[SeriesData, SeriesModel]:
    options, data_options = copy.deepcopy(config["model"]), dict(config["data"])
    if setting.windows is not None:
        data_options["window"], data_options["batch_size"] = setting.windows
    for name in ("lr", "weight_decay"):
        if getattr(setting, name) is not None:
            options[name] = getattr(setting, name)
    if setting.kind == "A = 0":
        for entry in options["layers"]:
            if entry["type"] == "rnn":
                entry.update(recurrent=False, width=setting.size[0])
    kind = SeriesModel if setting.kind in ("ours", "A = 0") else rival_model(setting.kind, setting.size)
    data = SeriesData(**data_options)
    return data, kind(**{fact: getattr(data, fact) for fact in SeriesModel.data_facts}, **options)
