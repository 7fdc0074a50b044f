"""From a model to its stages. Types are matched exactly, since a subclass may compute anything.

A stage holds a module's settings and converted tensors. It never calls the module, so no hook can reach it.
"""

import copy
import sys
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from torch_nemo.activations.base import Activation, ActivationModule, Map
from torch_nemo.activations.lookup import MODULES
from torch_nemo.certify.equilibrium import Recurrent, input_stage
from torch_nemo.certify.in_time import RunInTime, Stacked
from torch_nemo.certify.propagation import Beside
from torch_nemo.certify.stages import AffineStage, Entrywise, Monotone, Sloped, Stage
from torch_nemo.modes import has_hooks, replaced_method
from torch_nemo.nn import ContractingRNN, Normalize, Residual, RNNStack
from torch_nemo.nn.beside import BesideInput
from torch_nemo.nn.normalize import Denormalize
from torch_nemo.solvers import Solver

_AVERAGES = (
    *(nn.AvgPool1d, nn.AvgPool2d, nn.AvgPool3d),
    *(nn.AdaptiveAvgPool1d, nn.AdaptiveAvgPool2d, nn.AdaptiveAvgPool3d),
)
_MAXIMA = (
    *(nn.MaxPool1d, nn.MaxPool2d, nn.MaxPool3d),
    *(nn.AdaptiveMaxPool1d, nn.AdaptiveMaxPool2d, nn.AdaptiveMaxPool3d),
)
_DROPOUTS = (nn.Dropout, nn.Dropout1d, nn.Dropout2d, nn.Dropout3d, nn.AlphaDropout, nn.FeatureAlphaDropout)
_BATCH_NORMS = (nn.BatchNorm1d, nn.BatchNorm2d, nn.BatchNorm3d)

# The dimensions that follow the batch and the channels.
_IMAGE = ("height", "width")
_CONVOLUTIONS: dict[type, tuple[str, ...]] = {
    nn.Conv1d: ("length",),
    nn.Conv2d: _IMAGE,
    nn.Conv3d: ("depth", *_IMAGE),
}

# The least and the greatest slope of the activations that a layer does not take.
_SLOPES: dict[type, Callable[[Any], tuple[float, float]]] = {
    **dict.fromkeys((nn.Softsign, nn.LogSigmoid, nn.Softshrink, nn.Tanhshrink), lambda m: (0, 1)),
    nn.Hardsigmoid: lambda m: (0, 1 / 6),
    nn.SELU: lambda m: (0, 1.7581),
    nn.CELU: lambda m: (0 if m.alpha > 0 else -1, 1),
    nn.ELU: lambda m: (m.alpha, max(1, m.alpha)),
    nn.LeakyReLU: lambda m: (m.negative_slope, max(1, m.negative_slope)),
}
_NOT_MONOTONE = {nn.GELU: (-0.13, 1.13), nn.SiLU: (-0.1, 1.1)}


def stages(model: nn.Module, convert: Map, solver: Solver | None) -> list[Stage]:
    """The model's stages. ``solver`` is as for :class:`Recurrent`.

    Every tensor that they take from the model goes through ``convert``.
    """
    found: list[Stage] = []
    for name, module in _leaves(model, "model"):
        if vars(type(module)).get("_certifiable"):  # A subclass does not inherit this.
            found += [input_stage(module, convert), Recurrent(module, convert, solver)]
        elif type(module) is BesideInput:
            found.append(Beside(stages(module.layers, convert, solver)))
        elif type(module) is ContractingRNN:
            found.append(RunInTime(module, convert, solver))
        elif type(module) in (RNNStack, Residual):
            found.append(Stacked(stages(nn.Sequential(*module), convert, solver), type(module) is Residual))
        elif type(module) in _NOT_MONOTONE:
            found.append(Sloped(name, _NOT_MONOTONE[type(module)]))
        elif module.training and type(module) in (*_DROPOUTS, *_BATCH_NORMS):
            raise ValueError(f"cannot certify {name} in training mode; call model.eval() first")
        elif type(module) not in (*_DROPOUTS, nn.Identity):
            stage = _affine(module, convert) or _monotone(module)
            if stage is None:
                raise TypeError(
                    f"cannot certify {name}. Certificates cover an nn.Sequential or RNNStack of our layers, "
                    "Linear, Conv1d to Conv3d, Flatten, pooling, monotone activations, the Normalize of nemo "
                    "or torchvision, dropout, and batch norm with running statistics."
                )
            found.append(stage)
    return found


def _leaves(module: Any, path: str) -> Iterator[tuple[str, Any]]:
    name = f"{path} ({type(module).__name__})"
    if not isinstance(module, nn.Module):
        raise TypeError(f"cannot certify {name}: it is not an nn.Module")
    if (
        has_hooks(module)
        or nn.modules.module._global_forward_hooks
        or nn.modules.module._global_forward_pre_hooks
    ):
        raise ValueError(f"cannot certify {name}: it has a forward hook, which could change what it computes")
    if (key := replaced_method(module)) is not None:
        raise ValueError(
            f"cannot certify {name}: its method {key} was replaced, which acts as a forward hook"
        )
    if type(module) is nn.Sequential:
        for index, child in enumerate(module):
            yield from _leaves(child, f"{path}[{index}]")
    else:
        yield name, module


def _function(module: nn.Module) -> Map:
    """What a module with no tensors computes: its class's ``forward``, on a copy of its settings."""
    return partial(type(module).forward, copy.copy(module))


def _affine(module: Any, convert: Map) -> AffineStage | None:
    kind = type(module)
    if kind is nn.Linear:
        return _weighted(nn.functional.linear, module, convert)
    if kind in _CONVOLUTIONS:
        convolve = partial(kind._conv_forward, copy.copy(module))
        return _with_channels(_weighted(convolve, module, convert), _CONVOLUTIONS[kind])
    if kind in (nn.Flatten, nn.Unflatten, *_AVERAGES):
        apply = _function(module)
        negative = (getattr(module, "divisor_override", None) or 1) < 0
        return AffineStage(apply, (lambda change: -apply(change)) if negative else apply)
    if kind in _BATCH_NORMS and module.running_var is not None:
        gain = 1.0 if module.weight is None else convert(module.weight)
        scale = gain / (convert(module.running_var) + module.eps).sqrt()
        shift = None if module.bias is None else convert(module.bias)
        return _scaling(convert(module.running_mean), scale, shift)
    if kind in (Normalize, Denormalize):
        return _scaling(convert(module.mean), 1 / convert(module.std), None)
    if _is_torchvision_normalize(kind):
        mean, std = (convert(_as_tensor(values)).flatten() for values in (module.mean, module.std))
        return _with_channels(_scaling(mean, 1 / std, None), _IMAGE)
    return None


def _is_torchvision_normalize(kind: type) -> bool:
    """A model that holds one has imported torchvision already."""
    packages = ("torchvision.transforms", "torchvision.transforms.v2")
    return any(kind is getattr(sys.modules.get(package), "Normalize", None) for package in packages)


def _as_tensor(values: Any) -> Tensor:
    """Plain numbers keep all their digits."""
    return values if isinstance(values, Tensor) else torch.tensor(values, dtype=torch.float64, device="cpu")


def _weighted(
    call: Callable[[Tensor, Tensor, Tensor | None], Tensor], module: Any, convert: Map
) -> AffineStage:
    """``call(x, weight, bias)``, with the module's weight and bias."""
    weight, bias = convert(module.weight), None if module.bias is None else convert(module.bias)
    size = weight.abs()
    return AffineStage(lambda x: call(x, weight, bias), lambda change: call(change, size, None))


def _with_channels(stage: AffineStage, positions: tuple[str, ...]) -> AffineStage:
    """Refuse any other shape, on which the module would take another dimension for the channels."""

    def check(x: Tensor) -> Tensor:
        if x.dim() != 2 + len(positions):
            shape = ", ".join(("batch", "channels", *positions))
            raise ValueError(f"certificates need ({shape}); got {tuple(x.shape)}")
        return x

    return stage.after(check)


def _scaling(mean: Tensor, scale: Tensor, shift: Tensor | None) -> AffineStage:
    """``(x − mean) · scale + shift``, channel by channel."""

    def along(values: Tensor, x: Tensor) -> Tensor:
        return values.to(x).view(-1, *[1] * (x.dim() - 2))

    def apply(x: Tensor) -> Tensor:
        scaled = (x - along(mean, x)) * along(scale, x)
        return scaled if shift is None else scaled + along(shift, x)

    return AffineStage(apply, lambda change: change * along(scale, change).abs())


def _monotone(module: Any) -> Monotone | None:
    kind = type(module)
    if kind not in (*_MAXIMA, *MODULES, *_SLOPES):
        return None
    function = MODULES[kind](module) if kind is ActivationModule else _function(module)

    def apply(x: Tensor) -> Tensor:
        return function(x.clone())  # it may work in place

    if kind in _MAXIMA and not module.return_indices:
        return Monotone(function, function)
    if kind in MODULES:
        with suppress(ValueError):  # its slopes leave [0, 1], but it may still be monotone
            return Entrywise(apply, MODULES[kind](module))
    low, high = _SLOPES[kind](module) if kind in _SLOPES else (-1, 0)
    if low < 0:
        return None
    return Entrywise(apply, Activation()) if high == 1 else Monotone(apply, lambda change: high * change)
