"""Turn the plain data of ``model.layers`` into a flat ``nn.Sequential``."""

import dataclasses
import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, Literal, get_args, get_origin

import torch
from torch import nn

import torch_nemo as nemo
from torch_nemo import activations, solvers
from torch_nemo.nn import Normalize
from torch_nemo.nn.constrained import ConstrainedLayer

MAX_LAYERS = 100
MAX_INTEGER = 1_000_000
MAX_PARAMETERS = 500_000_000

# Keys that may differ from a checkpoint's, since the weights keep their meaning.
ADJUSTABLE = frozenset({"solver", "backward_solver", "tol", "max_iter", "p"})

LayerConfig = dict[str, bool | int | float | str | None]
Shape = tuple[int, ...]
Built = tuple[list[nn.Module], Shape]


@dataclass(kw_only=True)
class Layer(ABC):
    """One entry of ``model.layers``. The fields are its keys, and their types are enforced."""

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):
            _check(field.name, getattr(self, field.name), field.type)

    @abstractmethod
    def build(self, shape: Shape) -> Built:
        """The modules for samples of this shape, and the shape that they give."""


@dataclass(kw_only=True)
class Recurrent(Layer):
    width: int
    gamma: float = 0.95
    activation: str = "relu"
    constraint: Literal["projection", "diagonal"] = "projection"
    eta: Literal["learn", None] = None
    solver: str = "auto"
    backward_solver: str | None = None
    tol: float | None = None
    max_iter: int | None = None
    recurrent: bool = True
    batch_norm: bool = False

    def options(self) -> dict[str, Any]:
        """The arguments that the dense and the convolutional layer share."""
        budget: dict[str, Any] = {"tol": self.tol, "max_iter": self.max_iter}
        budget = {key: value for key, value in budget.items() if value is not None}
        return {
            "gamma": self.gamma,
            "activation": self.activation,
            "constraint": self.constraint,
            "eta": self.eta,
            "solver": dataclasses.replace(solvers.resolve(self.solver), **budget),
            "backward_solver": None
            if self.backward_solver is None
            else dataclasses.replace(solvers.resolve(self.backward_solver), **budget),
        }

    def feedforward(self) -> nn.Module:
        """What is left of the recurrence with A = 0."""
        return activations.resolve(self.activation).module()


@dataclass(kw_only=True)
class Dense(Recurrent):
    def build(self, shape: Shape) -> Built:
        sizes = math.prod(shape), self.width
        if self.recurrent and not self.batch_norm:
            return [*_flatten(shape), nemo.Equilibrium(*sizes, **self.options())], (self.width,)
        modules = [*_flatten(shape), nn.Linear(*sizes, bias=not self.batch_norm)]
        if self.batch_norm:
            modules.append(nn.BatchNorm1d(self.width))
        if not self.recurrent:
            return [*modules, self.feedforward()], (self.width,)
        layer = nemo.Equilibrium(self.width, self.width, bias=False, **self.options())
        return [*modules, _with_identity_input(layer)], (self.width,)


@dataclass(kw_only=True)
class Conv(Recurrent):
    kernel_size: int = 3
    stride: int = 1
    padding_mode: Literal["zeros", "circular"] = "zeros"

    def build(self, shape: Shape) -> Built:
        channels, *sides = _image(shape)
        if self.kernel_size % 2 == 0:
            raise ValueError(f"kernel_size must be odd, got {self.kernel_size}")
        output = (self.width, *(math.ceil(side / self.stride) for side in sides))
        geometry: dict[str, Any] = {
            "kernel_size": self.kernel_size,
            "stride": self.stride,
            "padding_mode": self.padding_mode,
        }
        if self.recurrent and not self.batch_norm:
            return [nemo.EquilibriumConv2d(channels, self.width, **geometry, **self.options())], output
        modules: list[nn.Module] = [
            nn.Conv2d(
                channels, self.width, padding=self.kernel_size // 2, bias=not self.batch_norm, **geometry
            )
        ]
        if self.batch_norm:
            modules.append(nn.BatchNorm2d(self.width))
        if not self.recurrent:
            return [*modules, self.feedforward()], output
        geometry["stride"] = 1
        layer = nemo.EquilibriumConv2d(self.width, self.width, bias=False, **geometry, **self.options())
        return [*modules, _with_identity_input(layer)], output


@dataclass(kw_only=True)
class Dropout(Layer):
    p: float = 0.5

    def build(self, shape: Shape) -> Built:
        return [nn.Dropout(self.p)], shape


@dataclass(kw_only=True)
class BatchNorm(Layer):
    def build(self, shape: Shape) -> Built:
        return [(nn.BatchNorm2d if len(shape) == 3 else nn.BatchNorm1d)(shape[0])], shape


@dataclass(kw_only=True)
class AvgPool(Layer):
    kernel_size: int = 2

    def build(self, shape: Shape) -> Built:
        return [nn.AvgPool2d(self.kernel_size)], _pooled(shape, self.kernel_size)


@dataclass(kw_only=True)
class MaxPool(Layer):
    kernel_size: int = 2

    def build(self, shape: Shape) -> Built:
        return [nn.MaxPool2d(self.kernel_size)], _pooled(shape, self.kernel_size)


TYPES: dict[str, type[Layer]] = {
    "dense": Dense,
    "conv": Conv,
    "dropout": Dropout,
    "batch_norm": BatchNorm,
    "avg_pool": AvgPool,
    "max_pool": MaxPool,
}


def complete(layers: Sequence[LayerConfig]) -> list[LayerConfig]:
    """Check the entries and fill in their defaults, so that a saved list outlives a change of default."""
    if len(layers) > MAX_LAYERS:
        raise ValueError(f"model.layers may have at most {MAX_LAYERS} entries, got {len(layers)}")
    completed = []
    for index, entry in enumerate(layers):
        with _blame(index):
            keys = dataclasses.asdict(_parse(entry))
        completed.append({"type": entry["type"], **keys})
    return completed


def build_network(
    layers: Sequence[LayerConfig],
    input_shape: Sequence[int],
    classes: int,
    mean: Sequence[float],
    std: Sequence[float],
) -> nn.Sequential:
    """Normalisation, then the layers, then a linear head."""
    with torch.device("meta"):
        size = count_parameters(nn.Sequential(*_stack(layers, tuple(input_shape), classes)))
    if size > MAX_PARAMETERS:
        raise ValueError(f"model.layers asks for {size:,} parameters; the limit is {MAX_PARAMETERS:,}")
    normalize = Normalize(torch.tensor(mean), torch.tensor(std))
    return nn.Sequential(normalize, *_stack(layers, tuple(input_shape), classes))


def count_parameters(module: nn.Module) -> int:
    """How many numbers are trained."""
    return sum(parameter.numel() for parameter in module.parameters() if parameter.requires_grad)


def _stack(layers: Sequence[LayerConfig], shape: Shape, classes: int) -> list[nn.Module]:
    stack: list[nn.Module] = []
    for index, entry in enumerate(layers):
        with _blame(index):
            modules, shape = _parse(entry).build(shape)
        stack += modules
    return [*stack, *_flatten(shape), nn.Linear(math.prod(shape), classes)]


@contextmanager
def _blame(index: int) -> Iterator[None]:
    """Name the entry in any error. PyTorch raises a RuntimeError for a size that overflows."""
    try:
        yield
    except (ValueError, TypeError, RuntimeError) as error:
        raise ValueError(f"model.layers[{index}]: {error}") from error


def _parse(entry: Mapping[str, Any]) -> Layer:
    if not isinstance(entry, Mapping):
        raise ValueError(f"expected keys and values, such as {{type: dense, width: 100}}, got {entry!r}")
    keys = dict(entry)
    name = keys.pop("type", None)
    if name not in TYPES:
        raise ValueError(f"type must be one of {', '.join(TYPES)}, got {name!r}")
    fields = {field.name: field for field in dataclasses.fields(TYPES[name])}
    for key in keys:
        if key not in fields:
            raise ValueError(f"unknown key {key!r}; {name} takes {', '.join(fields) or 'no keys'}")
    for key, field in fields.items():
        if field.default is dataclasses.MISSING and key not in keys:
            raise ValueError(f"{name} needs the key {key!r}")
    return TYPES[name](**keys)


def _check(key: str, value: Any, annotation: Any) -> None:
    if get_origin(annotation) is Literal:
        choices = get_args(annotation)
        valid, expected = value in choices, " or ".join(choice or "null" for choice in choices)
    else:
        kind, *optional = get_args(annotation) or (annotation,)
        valid, expected = {
            bool: (type(value) is bool, "true or false"),
            int: (type(value) is int and 1 <= value <= MAX_INTEGER, f"an integer from 1 to {MAX_INTEGER:,}"),
            float: (type(value) in (int, float) and math.isfinite(value), "a finite number"),
            str: (type(value) is str, "a name"),
        }[kind]
        valid = valid or (value is None and bool(optional))
    if not valid:
        raise ValueError(f"{key} must be {expected}, got {value!r}")


def _with_identity_input(layer: ConstrainedLayer) -> ConstrainedLayer:
    """Fix ``B`` at the identity, for a layer whose input term the modules before it have worked out."""
    taps = layer.B.requires_grad_(False).zero_().view(*layer.B.shape[:2], -1)
    taps[..., taps.shape[-1] // 2].diagonal().fill_(1)
    return layer


def _flatten(shape: Shape) -> list[nn.Module]:
    return [nn.Flatten()] if len(shape) > 1 else []


def _image(shape: Shape) -> Shape:
    if len(shape) != 3:
        raise ValueError(f"this layer needs images (channels, height, width), but gets the shape {shape}")
    return shape


def _pooled(shape: Shape, kernel_size: int) -> Shape:
    channels, height, width = _image(shape)
    if kernel_size > min(height, width):
        raise ValueError(f"kernel_size {kernel_size} is larger than the {height}×{width} image")
    return channels, height // kernel_size, width // kernel_size
