"""Adam in the eigenbasis of each weight's gradients: SOAP, of Vyas et al., arXiv 2409.11321.

Simulating a system to three or four digits is a badly conditioned problem, on which Adam is slow.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor

from torch_nemo.precision import working_dtype

#: The steps between one update of the eigenbases and the next.
_REFRESH_EVERY = 20
#: A direction whose gradients stay below this many roundings of the largest one gets a shorter step.
_ROUNDINGS = 10


class Soap(torch.optim.Optimizer):
    """It takes the settings of ``AdamW``. Parameters of one shape are updated as a batch, to save calls."""

    def __init__(self, parameters: Iterable[Tensor], lr: float) -> None:
        super().__init__(parameters, {"lr": lr, "betas": (0.95, 0.99), "eps": 1e-12, "weight_decay": 0.0})

    @torch.no_grad()
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        with torch.enable_grad():
            loss = None if closure is None else closure()
        for group in self.param_groups:
            by_shape = defaultdict(list)
            for parameter in group["params"]:
                if parameter.grad is not None:
                    by_shape[parameter.shape].append(parameter)
            for shape, parameters in by_shape.items():
                gradients = torch.stack([parameter.grad for parameter in parameters])
                matrices = gradients.view(len(parameters), shape[0], -1).to(working_dtype(gradients))
                directions = _directions(self.state[parameters[0]], matrices, group).view_as(gradients)
                if group["weight_decay"]:
                    torch._foreach_mul_(parameters, 1 - group["lr"] * group["weight_decay"])
                torch._foreach_add_(parameters, directions.to(gradients).unbind(), alpha=-group["lr"])
        return loss


def _directions(state: dict[str, Any], g: Tensor, settings: dict[str, Any]) -> Tensor:
    """The update of a batch of matrices with the gradients ``g``, for a rate of 1."""
    (momentum, memory), sides = settings["betas"], {"rows": g, "columns": g.mT}
    if not state:
        state.update(count=0, weight=0.0, mean=torch.zeros_like(g), square=torch.zeros_like(g))
        for side, lines in sides.items():
            state[f"{side}_covariance"] = g.new_zeros(len(g), lines.shape[1], lines.shape[1])
            state[side] = torch.eye(lines.shape[1], dtype=g.dtype, device=g.device).repeat(len(g), 1, 1)
    elif state["mean"].dtype != g.dtype:  # Loading casts the state to the dtype of the weights.
        state.update({name: value.to(g) for name, value in state.items() if isinstance(value, Tensor)})
    state["count"] += 1
    for side, lines in sides.items():
        state[f"{side}_covariance"].baddbmm_(lines, lines.mT, beta=memory, alpha=1 - memory)
    left, right = state["rows"], state["columns"]
    state["mean"].lerp_(g, 1 - momentum)
    state["square"].lerp_((left.mT @ g @ right).square_(), 1 - memory)
    # The total weight of the gradients in the mean, whose momentum changes with the schedule.
    state["weight"] = 1 - momentum * (1 - state.get("weight", 1.0))
    scale = (state["square"] / (1 - memory ** state["count"])).sqrt_()
    scale.add_(scale.amax((1, 2), keepdim=True), alpha=_ROUNDINGS * torch.finfo(g.dtype).eps)
    scale.add_(settings["eps"]).mul_(state["weight"])
    directions = left @ (left.mT @ state["mean"] @ right).div_(scale) @ right.mT
    directions.masked_fill_(state["mean"] == 0, 0)  # The rotations would move weights that have no gradient.
    if state["count"] % _REFRESH_EVERY == 0:
        _refresh_bases(state)
    return directions


def _refresh_bases(state: dict[str, Any]) -> None:
    """Take the new eigenvectors, and carry the squares over as if the old directions were uncorrelated."""
    overlaps = {}
    for side in ("rows", "columns"):
        # In float32, the many zero eigenvalues of unused inputs make `eigh` fail. Some devices lack it.
        covariance = state[f"{side}_covariance"].cpu().double().nan_to_num(0, 0, 0)
        basis = torch.linalg.eigh(covariance).eigenvectors.to(state[side].dtype).to(state[side].device)
        overlaps[side], state[side] = (basis.mT @ state[side]).square(), basis
    state["square"] = overlaps["rows"] @ state["square"] @ overlaps["columns"].mT
