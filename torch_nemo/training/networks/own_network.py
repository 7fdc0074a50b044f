"""Make a user's own module the body of a network."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torch_nemo.solvers.from_config import describe_error


class OwnOutputs(nn.Module):
    """Brings what the user's module returns to the shape ``(batch, width)``.

    A classifier may have more logits than the data has classes, as one that was made for other data does.
    """

    def __init__(self, width: int, is_regression: bool) -> None:
        super().__init__()
        self.width = width
        self.is_regression = is_regression

    def forward(self, outputs: Any) -> Tensor:
        outputs = getattr(outputs, "logits", outputs)
        if not isinstance(outputs, Tensor):
            raise ValueError(f"it must return one tensor, and returns a {type(outputs).__name__}")
        if self.is_regression and outputs.shape[1:] in ((), (1,)):
            return outputs.reshape(-1, 1)
        if self.is_regression or outputs.dim() != 2 or outputs.shape[1] < self.width:
            meaning = "a number" if self.is_regression else f"a logit for each of the {self.width} classes"
            raise ValueError(
                f"it must return (batch, {self.width}), {meaning}, and returns {tuple(outputs.shape)}"
            )
        return outputs[:, : self.width]


def name_of(module: nn.Module) -> str:
    return f"{type(module).__module__}.{type(module).__qualname__}"


@torch.no_grad()
def try_on(network: nn.Module, name: str, input_shape: Sequence[int]) -> None:
    """Call the network once. That shows a misfit early, and gives lazy modules their sizes."""
    modes = {module: module.training for module in network.modules()}
    try:
        network.eval()(torch.zeros(2, *input_shape))
    except Exception as error:  # A user's module may fail in any way.
        raise ValueError(
            f"{name} fails on inputs of the shape {(2, *input_shape)}: {describe_error(error)}"
        ) from error
    finally:
        for module, mode in modes.items():
            module.training = mode
