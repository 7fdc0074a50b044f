"""From a model to its stages. Types are matched exactly, since a subclass may compute anything."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor, nn

from torch_nemo.activations.base import Activation, Map
from torch_nemo.activations.lookup import MODULES
from torch_nemo.certify.equilibrium import Recurrent, input_stage
from torch_nemo.certify.stages import Affine, Entrywise, Monotone, Stage
from torch_nemo.nn import Equilibrium, EquilibriumConv2d, Normalize
from torch_nemo.solvers import Solver

_AVERAGES = (nn.AvgPool1d, nn.AvgPool2d, nn.AdaptiveAvgPool1d, nn.AdaptiveAvgPool2d)
_MAXIMA = (nn.MaxPool1d, nn.MaxPool2d, nn.AdaptiveMaxPool1d, nn.AdaptiveMaxPool2d)
_DROPOUTS = (nn.Dropout, nn.Dropout1d, nn.Dropout2d, nn.AlphaDropout)
_BATCH_NORMS = (nn.BatchNorm1d, nn.BatchNorm2d)

# The least and the greatest slope of the activations that a layer does not take.
_SLOPES: dict[type, Callable[[Any], tuple[float, float]]] = {
    **dict.fromkeys((nn.Softsign, nn.LogSigmoid, nn.Softshrink, nn.Tanhshrink), lambda m: (0, 1)),
    nn.Hardsigmoid: lambda m: (0, 1 / 6),
    nn.SELU: lambda m: (0, 1.7581),
    nn.CELU: lambda m: (0 if m.alpha > 0 else -1, 1),
    nn.ELU: lambda m: (m.alpha, max(1, m.alpha)),
    nn.LeakyReLU: lambda m: (m.negative_slope, max(1, m.negative_slope)),
}


def stages(model: nn.Module, dtype: torch.dtype, solver: Solver | None) -> list[Stage]:
    """The model's stages, in ``dtype``. ``solver`` is as for :class:`Recurrent`."""
    found: list[Stage] = []
    for name, module in _leaves(model, "model"):
        if type(module) in (Equilibrium, EquilibriumConv2d):
            found += [input_stage(module, dtype), Recurrent(module, dtype, solver)]
        elif module.training and type(module) in (*_DROPOUTS, *_BATCH_NORMS):
            raise ValueError(f"cannot certify {name} in training mode; call model.eval() first")
        elif type(module) not in (*_DROPOUTS, nn.Identity):
            stage = _affine(module, dtype) or _monotone(module)
            if stage is None:
                raise TypeError(
                    f"cannot certify {name}. Certificates cover an nn.Sequential of equilibrium layers, "
                    "Linear, Conv2d, Flatten, pooling, monotone activations, Normalize, dropout, and batch "
                    "norm with running statistics."
                )
            found.append(stage)
    return found


def _leaves(module: Any, path: str) -> Iterator[tuple[str, Any]]:
    name = f"{path} ({type(module).__name__})"
    if not isinstance(module, nn.Module):
        raise TypeError(f"cannot certify {name}: it is not an nn.Module")
    hooked = module._forward_hooks or module._forward_pre_hooks or "forward" in vars(module)
    if hooked or nn.modules.module._global_forward_hooks or nn.modules.module._global_forward_pre_hooks:
        raise ValueError(f"cannot certify {name}: it has a forward hook, which could change what it computes")
    if type(module) is nn.Sequential:
        for index, child in enumerate(module):
            yield from _leaves(child, f"{path}[{index}]")
    else:
        yield name, module


def _affine(module: Any, dtype: torch.dtype) -> Affine | None:
    kind = type(module)
    if kind in (nn.Linear, nn.Conv2d):
        weight, bias = module.weight.to(dtype), None if module.bias is None else module.bias.to(dtype)
        call, size = nn.functional.linear if kind is nn.Linear else module._conv_forward, weight.abs()
        maps = (lambda x: call(x, weight, bias), lambda change: call(change, size, None))
        return Affine(*maps) if kind is nn.Linear else Affine(*map(_for_images, maps))
    if kind in (nn.Flatten, nn.Unflatten, *_AVERAGES):
        return Affine(module, lambda change: module(change).abs())
    if kind in _BATCH_NORMS and module.running_var is not None:
        gain = 1.0 if module.weight is None else module.weight.to(dtype)
        scale = gain / (module.running_var.to(dtype) + module.eps).sqrt()
        return Affine(*_scaling(module.running_mean, scale, module.bias))
    if kind is Normalize:
        return Affine(*_scaling(module.mean, 1 / module.std.to(dtype), None))
    if f"{kind.__module__}.{kind.__name__}" == "torchvision.transforms.transforms.Normalize":
        mean, std = (torch.as_tensor(values, dtype=dtype).flatten() for values in (module.mean, module.std))
        return Affine(*map(_for_images, _scaling(mean, 1 / std, None)))
    return None


def _for_images(function: Map) -> Map:
    """On any other shape, the module would take another dimension for the channels."""

    def checked(x: Tensor) -> Tensor:
        if x.dim() != 4:
            raise ValueError(f"certificates need (batch, channels, height, width); got {tuple(x.shape)}")
        return function(x)

    return checked


def _scaling(mean: Tensor, scale: Tensor, shift: Tensor | None) -> tuple[Map, Map]:
    """``(x − mean) · scale + shift``, channel by channel, and its absolute linear part."""

    def along(values: Tensor, x: Tensor) -> Tensor:
        return values.to(x).view(-1, *[1] * (x.dim() - 2))

    def apply(x: Tensor) -> Tensor:
        scaled = (x - along(mean, x)) * along(scale, x)
        return scaled if shift is None else scaled + along(shift, x)

    return apply, lambda change: change * along(scale, change).abs()


def _monotone(module: Any) -> Monotone | None:
    def apply(x: Tensor) -> Tensor:
        return module(x.clone())  # it may work in place

    kind = type(module)
    if kind in _MAXIMA and not module.return_indices:
        return Monotone(module, module)
    if kind in MODULES:
        with suppress(ValueError):  # its slopes leave [0, 1], but it may still be monotone
            return Entrywise(apply, MODULES[kind](module))
    low, high = _SLOPES[kind](module) if kind in _SLOPES else (-1, 0)
    if low < 0:
        return None
    return Entrywise(apply, Activation()) if high == 1 else Monotone(apply, lambda change: high * change)
