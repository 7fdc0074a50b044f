"""A whole model with frozen equilibrium layers."""

import copy
import warnings

import torch
from torch import Tensor, nn

from torch_nemo.deploy.layer import STATUSES, FrozenLayer
from torch_nemo.errors import ConvergenceWarning, check_number
from torch_nemo.modes import has_hooks, replaced_method
from torch_nemo.nn import DeepEquilibrium, EquilibriumLayer
from torch_nemo.nn.constrained import ConstrainedLayer

#: The methods that a frozen layer stands in for, so that it could not honour an override of one.
_CALL = ("__call__", "forward", "_call", "_parts")


class Frozen(nn.Module):
    """What :func:`freeze` returns: a model from one batch to one batch, in plain PyTorch operations.

    A sample whose solve has not converged comes back as NaN.

    >>> import torch_nemo as nemo
    >>> output, converged = freeze(nemo.Equilibrium(3, 4)).with_status(torch.ones(2, 3))
    >>> output.shape, converged
    (torch.Size([2, 4]), tensor([True, True]))
    """

    def __init__(self, model: nn.Module) -> None:
        super().__init__()
        self.model = model

    def forward(self, inputs: Tensor) -> Tensor:
        """``(batch, *) -> (batch, *)``. Outside a traced graph, a failure also gives a warning."""
        output, converged = self.with_status(inputs)
        if not torch.compiler.is_compiling() and not converged.all():
            message = f"{int((~converged).sum())} of {len(converged)} samples did not converge, and are NaN."
            warnings.warn(message, ConvergenceWarning, stacklevel=2)
        return output

    def with_status(self, inputs: Tensor) -> tuple[Tensor, Tensor]:
        """The output, and ``(batch,)``: whether all of each sample's solves converged."""
        if inputs.dim() < 2:
            raise ValueError(f"a frozen model needs a batch dimension; got the shape {tuple(inputs.shape)}")
        statuses: list[Tensor] = []
        token = STATUSES.set(statuses)
        try:
            output = self.model(inputs)
        finally:
            STATUSES.reset(token)
        if not isinstance(output, Tensor):
            raise TypeError(f"a frozen model must return one tensor; got {type(output).__name__}")
        batch = inputs.shape[0]
        converged = inputs.new_ones(batch, dtype=torch.bool)
        for status in statuses if batch else ():
            converged = converged & status.reshape(batch, -1).all(1)
        return output.where(converged.reshape(batch, *[1] * (output.dim() - 1)), torch.nan), converged


def freeze(model: nn.Module, tol: float = 1e-5) -> Frozen:
    """A copy of ``model`` for inference, with its dense and convolutional equilibria as plain operations.

    The weights are constrained once, and each layer becomes a loop that stops on its tolerance.

    Args:
        model: A module from one tensor ``(batch, *)`` to another, which keeps its samples in order.
        tol: As for a solver. It is raised to the level of rounding, where it is below that. A layer whose
            ``gamma`` is too near 1 for float32 runs its loop in float64.

    >>> import torch_nemo as nemo
    >>> model, inputs = nn.Sequential(nemo.Equilibrium(3, 4), nn.Linear(4, 2)), torch.randn(5, 3)
    >>> torch.allclose(freeze(model)(inputs), model(inputs), atol=1e-2)
    True
    """
    if not isinstance(model, nn.Module):
        raise TypeError(f"model must be an nn.Module; got {type(model).__name__}")
    tol = check_number("tol", tol, "a positive number", lambda tol: tol > 0)
    with torch.no_grad():
        # deepcopy takes these in the place of the layers, wherever and however often they are used.
        replacements = {
            id(module): _frozen_layer(module, tol, name or "the model")
            for name, module in model.named_modules()
            if isinstance(module, EquilibriumLayer | DeepEquilibrium)
        }
    return Frozen(copy.deepcopy(model, replacements)).eval().requires_grad_(False)


def _frozen_layer(module: nn.Module, tol: float, name: str) -> FrozenLayer:
    kind = type(module)
    overrides = any(getattr(kind, key, None) is not getattr(EquilibriumLayer, key) for key in _CALL)
    if not isinstance(module, ConstrainedLayer) or not module._freezable or overrides:
        raise TypeError(
            f"cannot freeze {name} ({kind.__name__}): only Equilibrium and EquilibriumConv1d, 2d and 3d can "
            "be, with their own forward"
        )
    if has_hooks(module):
        raise ValueError(f"cannot freeze {name}: it has a forward hook, which could change what it computes")
    if (key := replaced_method(module)) is not None:
        raise ValueError(f"cannot freeze {name}: its method {key} was replaced, which acts as a forward hook")
    return FrozenLayer(module, tol, name)
