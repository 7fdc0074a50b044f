"""The options of certified training, and the loss that they describe."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any

import torch
from torch import Tensor, nn

from torch_nemo import certify
from torch_nemo.certify.propagation import METHODS, ball
from torch_nemo.errors import check_choice, check_number
from torch_nemo.training.networks.building import LayerConfig
from torch_nemo.training.objectives import Objective
from torch_nemo.training.robustness.batch_norm import has_batch_norm, run_and_fold
from torch_nemo.training.robustness.losses import attack, shrunk, worst_case_loss


@dataclass(frozen=True)
class RobustRecipe:
    """The fields are the arguments of ``SampleModel`` with the same names."""

    layers: Sequence[LayerConfig]
    target_scale: Sequence[float] | None
    epsilon: float
    epsilon_factor: float
    ramp_start: float
    ramp_end: float
    clean_weight: float
    bounds: str
    clip: bool
    lipschitz_weight: float
    init: str
    attack_steps: int
    box_share: float

    @classmethod
    def from_options(cls, options: Mapping[str, Any]) -> "RobustRecipe":
        return cls(*(options[field.name] for field in fields(cls)))

    @property
    def range(self) -> tuple[float, float] | None:
        """The range of valid inputs, if they have one."""
        return (0.0, 1.0) if self.clip else None

    def check(self) -> None:
        for key in ("epsilon", "epsilon_factor", "lipschitz_weight"):
            check_number(
                f"model.{key}", getattr(self, key), "finite and at least 0", lambda value: value >= 0
            )
        for key in ("clean_weight", "ramp_start"):
            check_number(f"model.{key}", getattr(self, key), "in [0, 1)", lambda value: 0 <= value < 1)
        check_number(
            "model.ramp_end", self.ramp_end, "from ramp_start to 1", lambda x: self.ramp_start <= x <= 1
        )
        check_number("model.box_share", self.box_share, "in (0, 1]", lambda share: 0 < share <= 1)
        check_choice("model.bounds", self.bounds, METHODS)
        check_choice("model.init", self.init, ("torch", "interval"))
        if type(self.attack_steps) is not int or self.attack_steps < 0:
            raise ValueError(
                f"model.attack_steps must be an integer of at least 0, got {self.attack_steps!r}"
            )
        if self.attack_steps and not self.epsilon:
            raise ValueError("model.attack_steps needs a radius to attack in: set model.epsilon above 0")
        if self.box_share < 1 and not self.attack_steps:
            raise ValueError(
                "model.box_share needs an attack to place its box: set model.attack_steps above 0"
            )
        if (self.epsilon or self.lipschitz_weight) and any(keys["type"] == "dropout" for keys in self.layers):
            raise ValueError(
                "model.epsilon and model.lipschitz_weight cannot train dropout layers, "
                "which have no bounds in training mode"
            )
        if self.target_scale and self.epsilon:
            raise ValueError("model.epsilon certifies classes, and this target is a quantity")

    def loss(
        self,
        network: nn.Sequential,
        objective: Objective,
        inputs: Tensor,
        labels: Tensor,
        progress: tuple[int, float],
    ) -> tuple[Tensor, Tensor]:
        """A batch's training loss and its logits. ``progress`` is the step's number and that of all steps."""
        ramp = self._ramp(*progress)
        weight = ramp * (1 - self.clean_weight)
        if (ramp > 0 or self.lipschitz_weight) and has_batch_norm(network):
            logits, network = run_and_fold(network, inputs)
        else:
            with torch.set_grad_enabled(weight < 1):
                logits = network(inputs)
        if ramp == 0:
            loss = objective.loss(logits, labels)
        else:
            inputs = inputs.to(next(network.parameters()).dtype)
            box, ordinary = ball(inputs, ramp * self.epsilon_factor * self.epsilon, self.range), logits
            if self.attack_steps and (weight < 1 or self.box_share < 1):
                attacked = attack(network, box, labels, self.attack_steps)
                box = shrunk(box, attacked, self.box_share)
                ordinary = network(attacked) if weight < 1 else logits
            worst = worst_case_loss(network, box, labels, self.bounds)
            loss = (1 - weight) * objective.loss(ordinary, labels) + weight * worst
        if self.lipschitz_weight:
            loss = loss + self.lipschitz_weight * certify.lipschitz_bound(network, inputs.shape[1:])
        return loss, logits

    def _ramp(self, step: int, steps: float) -> float:
        """How far the training radius has risen, from 0 to 1."""
        if not self.epsilon:
            return 0.0
        start, end = steps * self.ramp_start, steps * self.ramp_end
        return min(1.0, max(0.0, (step - start) / max(end - start, 1)))
