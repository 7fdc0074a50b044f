"""The model for time series."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from torch_nemo.errors import check_count, check_number
from torch_nemo.nn import Residual, RNNStack
from torch_nemo.precision import working_dtype
from torch_nemo.training.best_epoch import Monitor
from torch_nemo.training.learner import Learner
from torch_nemo.training.networks.building import LayerConfig, build_stages, complete
from torch_nemo.training.networks.entries import Flow
from torch_nemo.training.networks.modules import Skip
from torch_nemo.training.networks.scaling import standardising, unstandardising
from torch_nemo.training.schema import TargetScale
from torch_nemo.training.soap import Soap
from torch_nemo.training.tasks.series.picture import draw_simulation
from torch_nemo.training.tasks.series.start import fit_start
from torch_nemo.training.tasks.series.windows import Windows

_BLOCK: list[LayerConfig] = [
    {"type": "rnn", "width": 12, "activation": "identity", "oscillate": True},
    {"type": "linear", "width": 24, "activation": "gelu"},
    {"type": "residual", "span": 2},
]
_LAYERS: list[LayerConfig] = [{"type": "linear", "width": 24}, *_BLOCK * 3]
#: The error during a window's warm-up trains the guess of the start. It gets this share of the loss at most.
_EARLY_WEIGHT = 0.02


class SeriesModel(Learner):
    """Recurrent layers under a linear head, trained to simulate a system's outputs from its inputs.

    Args:
        layers: The hidden layers, each with a ``type`` and that type's keys.
        lr: The peak learning rate.
        weight_decay: The weight decay, as in AdamW.
        warm_up: The first share of each training window, which hardly counts, since its start is a guess.
        start_rows: How many first rows of a recording may set its start by their outputs. None is scored.
        monitor: With loss, the epoch that does best in validation is kept.
        memory: The longest time constant that the recurrent layers start with.
        usual_start: The outputs that a recording is taken to start from, if it gives none.

    The other arguments are those of ``NodeModel``.
    """

    task_name = "series"
    data_facts = ("features", "outputs", "mean", "std", "target_scale", "memory", "usual_start")
    fixed_facts = (("features", "the number of inputs"), ("outputs", "the number of targets"))
    scale: TargetScale
    usual_error: Tensor

    def __init__(
        self,
        features: int,
        outputs: int,
        mean: Sequence[float],
        std: Sequence[float],
        target_scale: Sequence[float],
        memory: float,
        usual_start: Sequence[float],
        layers: list[LayerConfig] = _LAYERS,
        lr: float = 3e-2,
        weight_decay: float = 0.0,
        warm_up: float = 0.2,
        start_rows: int = 50,
        monitor: Monitor = "loss",
    ) -> None:
        super().__init__()
        layers = complete(layers)
        self.save_hyperparameters()
        self.check_shared_options()
        check_number("model.warm_up", warm_up, "in [0, 1)", lambda share: 0 <= share < 1)
        check_count("model.start_rows", start_rows, least=0)
        self.network = RNNStack(standardising(mean, std), *self.build_layers(), *unstandardising(self.scale))
        if not self.network.state_size:
            raise ValueError("model.layers needs an rnn entry for a series, such as {type: rnn, width: 8}")
        #: Guesses the state from a recording's first outputs.
        self.first_state = nn.Sequential(
            standardising(*self.scale), nn.Linear(outputs, self.network.state_size)
        )
        for parameter in self.first_state.parameters():
            nn.init.zeros_(parameter)
        # The recent error in training, over the targets' deviation.
        self.register_buffer("usual_error", torch.ones(()))

    def build_layers(self) -> list[nn.Module]:
        """The modules from the standardised inputs to the standardised outputs."""
        options = self.hparams
        flow = Flow("time steps", (options["features"],), memory=options["memory"])
        return _with_residuals(build_stages(options["layers"], flow, options["outputs"]))

    def simulate(self, windows: Windows, given_rows: Tensor) -> Tensor:
        """The outputs ``(length, batch, targets)``. A window's first ``given_rows`` set its start."""
        rows = max(int(given_rows.max()), 1)
        inputs, dt = windows.inputs.to(working_dtype(self.usual_error)), windows.dt
        given = windows.targets.where(~windows.are_after(given_rows), torch.nan)[:rows].to(inputs)
        scale = given.new_tensor(self.scale.std)

        def first_outputs(starts: Tensor) -> Tensor:
            tries = starts.shape[1]
            steps = None if dt is None else dt[:rows].repeat_interleave(tries, 1)
            outputs = self.network(
                inputs[:rows].repeat_interleave(tries, 1), starts.flatten(0, 1)[None], steps
            )[0]
            return (outputs / scale).transpose(0, 1).reshape(len(starts), tries, -1)

        with torch.autocast(inputs.device.type, enabled=False):
            start = fit_start(
                first_outputs,
                self.guess_start(given),
                (given / scale).transpose(0, 1).flatten(1),
                self.usual_error.to(given),
            )
            return self.network(inputs, start[None], dt)[0]

    def guess_start(self, targets: Tensor) -> Tensor:
        """The state ``(batch, size)``, going by each target's first measurement."""
        firsts = targets.gather(0, (~targets.isnan()).byte().argmax(0, keepdim=True))[0]
        firsts = firsts.where(~firsts.isnan(), firsts.new_tensor(self.hparams["usual_start"]))
        return self.first_state(firsts)

    def given_rows(self, windows: Windows) -> Tensor:
        """How many rows of each window set its start in validation and testing: at most a quarter."""
        return (windows.lengths // 4).clamp_max(self.hparams["start_rows"])

    def outputs_and_targets(self, batch: Windows) -> tuple[Tensor, Tensor]:
        given_rows = self.given_rows(batch)
        return _measured(self.simulate(batch, given_rows), batch.targets, batch.are_after(given_rows))

    def training_step(self, batch: Windows, batch_idx: int) -> Tensor:
        """The loss is the root of the squared error, whose gradient keeps its size as the error falls."""
        outputs = self.network(batch.inputs, self.guess_start(batch.targets)[None], batch.dt)[0]
        is_late, known = (
            batch.are_after((batch.lengths * self.hparams["warm_up"]).long()),
            ~batch.targets.isnan(),
        )
        scale = outputs.new_tensor(self.scale.std)
        squares = ((outputs - batch.targets).where(known, 0) / scale).square().flatten()
        parts = torch.stack([known & is_late, known & ~is_late]).flatten(1).to(squares)
        sums = parts @ squares
        # With the sums and counts of all processes, their mean gradient is that of the joined batch.
        joined, counts = self.trainer.strategy.reduce(
            torch.stack([sums.detach(), parts.sum(1)]), reduce_op="mean"
        )
        roots = ((joined + (sums - sums.detach())) / counts.clamp_min(1e-9) + 1e-16).sqrt()
        loss = roots[0] + _EARLY_WEIGHT * (roots[0] / roots[1]).detach().clamp_max(1) * roots[1]
        self.usual_error.lerp_(roots[0].detach().to(self.usual_error), 0.05)
        self.totals["train"].add(1, train_loss=roots[0].detach() ** 2)
        return loss

    def new_optimizer(self) -> torch.optim.Optimizer:
        return Soap(self.parameters(), self.hparams["lr"])

    @torch.no_grad()
    def draw(self, data: Any, folder: Path) -> None:
        recording = max(data.stages["test"], key=lambda part: len(part.rows))
        batch = self.transfer_batch_to_device(Windows.of([recording]), self.device, 0)
        given_rows = self.given_rows(batch)
        simulated = self.simulate(batch, given_rows)[:, 0].float().cpu()
        draw_simulation(recording, simulated, int(given_rows), data.schema, folder / "simulation.png")


def _measured(outputs: Tensor, targets: Tensor, counts: Tensor) -> tuple[Tensor, Tensor]:
    """The outputs and targets of the rows that count and have a measurement."""
    rows = (counts & ~targets.isnan()).any(2)
    return outputs[rows], targets[rows]


def _with_residuals(stages: list[list[nn.Module]]) -> list[nn.Module]:
    """The modules in a row, where those that a residual entry spans are wrapped into one."""
    groups: dict[int, list[nn.Module]] = {}  # Each is listed under the index of its first entry.
    for index, modules in enumerate(stages):
        if not isinstance(modules[0], Skip):
            groups[index] = modules
        elif (first := index - modules[0].span) in groups:
            spanned = [groups.pop(start) for start in list(groups) if start >= first]
            groups[first] = [Residual(*(module for group in spanned for module in group))]
        else:
            raise ValueError(f"model.layers[{index}]: this residual starts inside an earlier one")
    return [module for group in groups.values() for module in group]
