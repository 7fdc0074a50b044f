"""Turn the plain data of ``model.layers`` into modules."""

import dataclasses
import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import chain
from typing import Any, ClassVar, Literal, get_args, get_origin

import torch
from torch import Tensor, nn

import torch_nemo as nemo
from torch_nemo import activations, solvers
from torch_nemo.nn import Normalize
from torch_nemo.nn.constrained import ConstrainedLayer

MAX_LAYERS = 100
MAX_INTEGER = 1_000_000
MAX_PARAMETERS = 500_000_000

# Keys that may differ from a checkpoint's, since the weights keep their meaning.
ADJUSTABLE = frozenset({"solver", "backward_solver", "tol", "max_iter", "p"})

# With a list among these types, the parser's `layers+` would append to every key too.
LayerConfig = dict[str, bool | int | float | str | tuple[str, ...] | None]
Shape = tuple[int, ...]
Built = tuple[list[nn.Module], Shape]


@dataclass(kw_only=True)
class Layer(ABC):
    """One entry of ``model.layers``. The fields are its keys, and their types are enforced."""

    #: Whether only a network on a graph can run it.
    needs_graph: ClassVar[bool] = False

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
        """The arguments that all equilibrium layers share."""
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
    def equilibrium(self, inputs: int, bias: bool) -> ConstrainedLayer:
        return nemo.Equilibrium(inputs, self.width, bias=bias, **self.options())

    def has_bias(self) -> bool:
        """A batch norm brings its own."""
        return not self.batch_norm

    def build(self, shape: Shape) -> Built:
        sizes = math.prod(shape), self.width
        if self.recurrent and not self.batch_norm:
            return [*_flatten(shape), self.equilibrium(sizes[0], self.has_bias())], (self.width,)
        modules = [*_flatten(shape), nn.Linear(*sizes, bias=self.has_bias())]
        if self.batch_norm:
            modules.append(nn.BatchNorm1d(self.width))
        if not self.recurrent:
            return [*modules, self.feedforward()], (self.width,)
        layer = self.equilibrium(self.width, bias=False)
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
class Graph(Dense):
    needs_graph = True

    gamma: float = 0.99
    aggr: str | tuple[str, ...] = "mean"
    bias: bool = True

    def __post_init__(self) -> None:
        if isinstance(self.aggr, list):
            self.aggr = tuple(self.aggr)
        super().__post_init__()

    def equilibrium(self, inputs: int, bias: bool) -> ConstrainedLayer:
        return nemo.EquilibriumGraphConv(inputs, self.width, self.aggr, bias=bias, **self.options())

    def has_bias(self) -> bool:
        return self.bias and super().has_bias()


@dataclass(kw_only=True)
class Linear(Layer):
    width: int

    def build(self, shape: Shape) -> Built:
        return [*_flatten(shape), nn.Linear(math.prod(shape), self.width)], (self.width,)


class Skip(nn.Module):
    """Adds what the network held ``span`` stages ago, which the network must pass in."""

    def __init__(self, span: int) -> None:
        super().__init__()
        self.span = span

    def forward(self, x: Tensor, earlier: Tensor) -> Tensor:
        return x + earlier

    def extra_repr(self) -> str:
        return f"span={self.span}"


@dataclass(kw_only=True)
class Residual(Layer):
    needs_graph = True

    span: int = 1

    def build(self, shape: Shape) -> Built:
        return [Skip(self.span)], shape

    def check_fit(self, shapes: Sequence[Shape]) -> None:
        """``shapes`` are those of the inputs of all entries up to this one."""
        if self.span >= len(shapes):
            raise ValueError(f"span is {self.span}, but only {len(shapes) - 1} entries come before this one")
        (before,), (after,) = shapes[-1 - self.span], shapes[-1]
        if before != after:
            raise ValueError(
                f"the entries that a residual spans must keep the width, but turn {before} into {after}; "
                f"put {{type: linear, width: {after}}} before them"
            )


@dataclass(kw_only=True)
class LayerNorm(Layer):
    def build(self, shape: Shape) -> Built:
        return [nn.LayerNorm(list(shape))], shape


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
    "graph": Graph,
    "linear": Linear,
    "residual": Residual,
    "dropout": Dropout,
    "layer_norm": LayerNorm,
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
    stages = build_stages(layers, tuple(input_shape), classes, on_graph=False)
    return nn.Sequential(Normalize(torch.tensor(mean), torch.tensor(std)), *chain(*stages))


def build_stages(
    layers: Sequence[LayerConfig], shape: Shape, classes: int, on_graph: bool
) -> list[list[nn.Module]]:
    """The modules of each entry, and then those of a linear head. ``shape`` is a sample's, or a node's."""
    with torch.device("meta"):
        size = count_parameters(nn.Sequential(*chain(*_stages(layers, shape, classes, on_graph))))
    if size > MAX_PARAMETERS:
        raise ValueError(f"model.layers asks for {size:,} parameters; the limit is {MAX_PARAMETERS:,}")
    return _stages(layers, shape, classes, on_graph)


def count_parameters(module: nn.Module) -> int:
    """How many numbers are trained."""
    return sum(parameter.numel() for parameter in module.parameters() if parameter.requires_grad)


def _stages(
    layers: Sequence[LayerConfig], shape: Shape, classes: int, on_graph: bool
) -> list[list[nn.Module]]:
    stages, shapes = [], [shape]
    for index, entry in enumerate(layers):
        with _blame(index):
            layer = _parse(entry)
            if layer.needs_graph and not on_graph:
                raise ValueError(f"{entry['type']} is for graphs: set data.name to graph, chains or mazes")
            if isinstance(layer, Residual):
                layer.check_fit(shapes)
            modules, shape = layer.build(shape)
        stages.append(modules)
        shapes.append(shape)
    return [*stages, [*_flatten(shape), nn.Linear(math.prod(shape), classes)]]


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
    elif annotation == str | tuple[str, ...]:
        names = value if type(value) is tuple else [value]
        valid, expected = all(type(name) is str for name in names), "a name or a list of names"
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
