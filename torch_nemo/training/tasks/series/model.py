"""The model for time series."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from torch_nemo.errors import check_count, check_number
from torch_nemo.nn import Residual, RNNStack
from torch_nemo.precision import widest_dtype, working_dtype
from torch_nemo.training.best_epoch import LOSS_TO_BEAT, Monitor
from torch_nemo.training.learner import Learner
from torch_nemo.training.networks.building import LayerConfig, build_stages, complete
from torch_nemo.training.networks.entries import Flow
from torch_nemo.training.networks.modules import Skip
from torch_nemo.training.networks.scaling import standardising, unstandardising
from torch_nemo.training.objectives import widened
from torch_nemo.training.schema import TargetScale
from torch_nemo.training.soap import Soap
from torch_nemo.training.tasks.series.linear.path import LinearPath
from torch_nemo.training.tasks.series.picture import draw_simulation
from torch_nemo.training.tasks.series.sizes import FULL_SIZE
from torch_nemo.training.tasks.series.start import fit_start
from torch_nemo.training.tasks.series.windows import SIMULATED_TOGETHER, Windows
from torch_nemo.training.totals import Totals

#: The error during a window's warm-up trains the guess of the start. It gets this share of the loss at most.
_EARLY_WEIGHT = 0.02
#: So many rows of a training recording set the linear model's start in it.
_TRAINING_START_ROWS = 500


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
        linear_order: The highest order of a linear model that is fitted first, and that the layers correct.
            The command finds one for the data. With 0 there is none.

    The other arguments are those of ``NodeModel``.
    """

    task_name = "series"
    data_facts = ("features", "outputs", "mean", "std", "target_scale", "memory", "usual_start")
    fixed_facts = (("features", "the number of inputs"), ("outputs", "the number of targets"))
    scale: TargetScale
    usual_error: Tensor
    _is_at_linear_start = False

    def __init__(
        self,
        features: int,
        outputs: int,
        mean: Sequence[float],
        std: Sequence[float],
        target_scale: Sequence[float],
        memory: float,
        usual_start: Sequence[float],
        layers: list[LayerConfig] = FULL_SIZE,
        lr: float = 3e-2,
        weight_decay: float = 0.0,
        warm_up: float = 0.2,
        start_rows: int = 50,
        monitor: Monitor = "loss",
        linear_order: int | None = None,
    ) -> None:
        super().__init__()
        layers = complete(layers)
        self.save_hyperparameters()
        self.check_shared_options()
        check_number("model.warm_up", warm_up, "in [0, 1)", lambda share: 0 <= share < 1)
        check_count("model.start_rows", start_rows, least=0)
        check_count("model.linear_order", linear_order or 0, least=0)
        modules = self.build_layers()
        own_size = RNNStack(*modules).state_size
        if not own_size:
            raise ValueError("model.layers needs an rnn entry for a series, such as {type: rnn, width: 8}")
        self.linear = LinearPath(features, outputs, linear_order) if linear_order else None
        if self.linear:
            modules = self.linear.around(modules, self._layers_see_linear)
        self.network = RNNStack(standardising(mean, std), *modules, *unstandardising(self.scale))
        #: Guesses the state of the layers from a recording's first outputs.
        self.first_state = nn.Sequential(standardising(*self.scale), nn.Linear(outputs, own_size))
        for parameter in self.first_state.parameters():
            nn.init.zeros_(parameter)
        # The recent error in training, over the targets' deviation.
        self.register_buffer("usual_error", torch.ones(()))

    @property
    def _layers_see_linear(self) -> bool:
        """The layers also get the linear model's outputs, unless a residual entry adds their input."""
        layers = self.hparams["layers"]
        adds_input = any(entry.get("span") == index for index, entry in enumerate(layers))
        return bool(self.hparams["linear_order"]) and not adds_input

    def build_layers(self) -> list[nn.Module]:
        """The modules from the standardised inputs to the standardised outputs, or to their correction."""
        options = self.hparams
        width = options["features"] + options["outputs"] * self._layers_see_linear
        flow = Flow("time steps", (width,), memory=options["memory"])
        return _with_residuals(build_stages(options["layers"], flow, options["outputs"]))

    @torch.no_grad()
    def start_from(self, data: Any) -> None:
        """Start as the best linear model, and have that compete with the epochs."""
        if not self.linear:
            return
        self.linear.take(data.linear_models(self.hparams["linear_order"]), self.network)
        self.usual_error.copy_(self.linear.error)
        self._is_at_linear_start = True

    @torch.no_grad()
    def on_fit_start(self) -> None:
        """Score the linear model, now that it has its device and its precision."""
        if not self._is_at_linear_start or not self.trainer.datamodule.stages["val"]:  # type: ignore[attr-defined]
            return
        self._is_at_linear_start = False
        for batch in self.trainer.datamodule.val_dataloader():  # type: ignore[attr-defined]
            self.evaluate("val", self.transfer_batch_to_device(batch, self.device, 0))
        errors = torch.cat(self.totals.pop("val", Totals()).gathered().measured)
        scores = self.objective.scores(errors)
        self.best_epoch.start_scores = scores | {LOSS_TO_BEAT: scores["loss"] * _luck(errors)}

    # Simulating.

    def simulate(self, windows: Windows, given_rows: Tensor, only_linear: bool = False) -> Tensor:
        """The outputs ``(length, batch, targets)``. A window's first ``given_rows`` set its start."""
        rows = max(int(given_rows.max()), 1)
        inputs, dt = windows.inputs.to(working_dtype(self.usual_error)), windows.dt
        given = windows.targets.where(~windows.are_after(given_rows), torch.nan)[:rows].to(inputs)
        scale = given.new_tensor(self.scale.std)
        measured = (given / scale).transpose(0, 1).flatten(1)
        network, error, spread = self.network, self.usual_error, None
        if self.linear:
            spread = self.linear.spread
            measured = measured.to(widest_dtype(measured))
            if only_linear:
                network, error = self.linear.without_correction(network), self.linear.error

        def first_outputs(starts: Tensor) -> Tensor:
            tries = starts.shape[1]
            steps = None if dt is None else dt[:rows].repeat_interleave(tries, 1)
            outputs = network(inputs[:rows].repeat_interleave(tries, 1), starts.flatten(0, 1)[None], steps)[0]
            return (outputs / scale).transpose(0, 1).reshape(len(starts), tries, -1)

        with torch.autocast(inputs.device.type, enabled=False):
            guess = self.guess_start(given)[:, : network.state_size]
            start = fit_start(first_outputs, guess, measured, error.to(measured), spread)
            return network(inputs, start[None], dt)[0]

    def guess_start(self, targets: Tensor) -> Tensor:
        """The state ``(batch, size)``, going by each target's first measurement."""
        firsts = targets.gather(0, (~targets.isnan()).byte().argmax(0, keepdim=True))[0]
        firsts = firsts.where(~firsts.isnan(), firsts.new_tensor(self.hparams["usual_start"]))
        own = self.first_state(firsts)
        return torch.cat([self.linear.guess(self.first_state[0](firsts)), own], 1) if self.linear else own

    def given_rows(self, windows: Windows) -> Tensor:
        """How many rows of each window set its start in validation and testing: at most a quarter."""
        return (windows.lengths // 4).clamp_max(self.hparams["start_rows"])

    def outputs_and_targets(self, batch: Windows, only_linear: bool = False) -> tuple[Tensor, Tensor]:
        given_rows = self.given_rows(batch)
        outputs = self.simulate(batch, given_rows, only_linear)
        return _measured(outputs, batch.targets, batch.are_after(given_rows))

    def test_step(self, batch: Windows | None, batch_idx: int) -> None:
        super().test_step(batch, batch_idx)
        if self.linear and batch is not None:
            self.count("test_linear", *self.outputs_and_targets(batch, only_linear=True))

    def on_test_epoch_end(self) -> None:
        super().on_test_epoch_end()
        if self.linear:
            self.log_dict(self._end_stage("test_linear"), sync_dist=True)

    # Training.

    @torch.no_grad()
    def on_train_start(self) -> None:
        """The linear model stays as it is, so one run through each recording serves all windows."""
        super().on_train_start()
        if not self.linear:
            return
        recordings = self.trainer.datamodule.stages["train"]  # type: ignore[attr-defined]
        count = 1 + max(recording.rows.max() for recording in recordings)
        #: The linear model's standardised outputs, for each of the table's rows.
        self._linear_outputs = self.usual_error.new_zeros(count, self.hparams["outputs"])
        for first in range(0, len(recordings), SIMULATED_TOGETHER):
            batch = Windows.of(recordings[first : first + SIMULATED_TOGETHER])
            batch = self.transfer_batch_to_device(batch, self.device, 0)
            outputs = self.simulate(batch, batch.lengths.clamp_max(_TRAINING_START_ROWS), only_linear=True)
            is_real = ~batch.are_after(batch.lengths)[..., 0]
            standardised = self.first_state[0](outputs[is_real])
            self._linear_outputs[batch.rows[is_real]] = standardised.to(self.usual_error)

    def _outputs_in_training(self, batch: Windows) -> Tensor:
        start = self.guess_start(batch.targets)[None]
        if not self.linear:
            return self.network(batch.inputs, start, batch.dt)[0]
        inputs = self.network[0](batch.inputs.flatten(0, 1)).view_as(batch.inputs)
        both = torch.cat([inputs, self._linear_outputs[batch.rows].to(inputs)], 2)
        rest = self.linear.after_linear(self.network)
        return rest(both, start[..., -rest.state_size :], batch.dt)[0]

    def training_step(self, batch: Windows, batch_idx: int) -> Tensor:
        """The loss is the root of the squared error, whose gradient keeps its size as the error falls."""
        outputs = widened(self._outputs_in_training(batch))
        is_late = batch.are_after((batch.lengths * self.hparams["warm_up"]).long())
        known = ~batch.targets.isnan()
        scale = outputs.new_tensor(self.scale.std)
        squares = ((outputs - batch.targets).where(known, 0) / scale).square().flatten()
        parts = torch.stack([known & is_late, known & ~is_late]).flatten(1).to(squares)
        sums = (parts * squares).sum(1)  # Autocast would take a product in half precision.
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


def _luck(errors: Tensor) -> float:
    """The factor by which a model may lower the loss of these errors by chance: one standard error.

    Errors that are alike from one row to the next count as fewer.
    """
    errors = errors.nan_to_num(0, 0, 0)
    correlation = (errors[1:] * errors[:-1]).sum(0) / errors.square().sum(0).clamp_min(1e-300)
    independent = len(errors) * (1 - correlation**2) / (1 + correlation**2)
    return math.exp(-math.sqrt(2 / max(float(independent.sum()), 1)))


def _measured(outputs: Tensor, targets: Tensor, counts: Tensor) -> tuple[Tensor, Tensor]:
    """The outputs and targets of the rows that count and have a measurement, a recording at a time."""
    rows = (counts & ~targets.isnan()).any(2).T
    return outputs.transpose(0, 1)[rows], targets.transpose(0, 1)[rows]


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
