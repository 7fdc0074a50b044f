"""The entries of ``model.layers``. Each is a dataclass whose fields are its keys, listed in ``TYPES``."""

import dataclasses
import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Literal, NamedTuple, get_args, get_origin

import torch
from torch import nn

import torch_nemo as nemo
from torch_nemo import activations, norms
from torch_nemo.nn.constrained import ConstrainedLayer
from torch_nemo.solvers import from_config
from torch_nemo.solvers.from_config import SolverConfig
from torch_nemo.training.networks.modules import GraphPool, Skip

MAX_INTEGER = 1_000_000

Rows = Literal["samples", "nodes", "graphs", "time steps"]


class Flow(NamedTuple):
    """What goes into or comes out of an entry."""

    #: What each row of the tensor stands for.
    rows: Rows
    #: The shape of one row.
    shape: tuple[int, ...]
    #: On a graph whose edges have attributes, their number.
    edge_dim: int | None = None
    #: In a time series, about how many steps the data remembers.
    memory: float = 100.0

    def shaped(self, *shape: int) -> "Flow":
        return self._replace(shape=shape)


Built = tuple[list[nn.Module], Flow]


@dataclass(kw_only=True)
class Entry(ABC):
    """One entry of ``model.layers``. The types of its fields are enforced."""

    #: The kinds of row that the entry works on.
    takes: ClassVar[tuple[Rows, ...]] = get_args(Rows)

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):
            if isinstance(value := getattr(self, field.name), list):
                setattr(self, field.name, value := tuple(value))
            _check(field.name, value, field.type)

    @abstractmethod
    def build(self, flow: Flow) -> Built:
        """The entry's modules, and what comes out of them."""


@dataclass(kw_only=True)
class EquilibriumEntry(Entry):
    width: int
    gamma: float = 0.95
    activation: str = "relu"
    constraint: Literal["projection", "diagonal"] = "projection"
    eta: Literal["learn", None] = None
    solver: SolverConfig = "auto"
    backward_solver: SolverConfig | None = None
    tol: float | None = None
    max_iter: int | None = None
    recurrent: bool = True
    batch_norm: bool = False

    def options(self) -> dict[str, Any]:
        """The arguments that all equilibrium layers share."""
        budget = {"tol": self.tol, "max_iter": self.max_iter}
        configs = {"solver": self.solver, "backward_solver": self.backward_solver}
        with torch.device(
            "cpu"
        ):  # A network is first built on the meta device, and a user's module must not be.
            solvers = {
                role: from_config.build(config, role, **budget)
                for role, config in configs.items()
                if config is not None
            }
        return {
            "gamma": self.gamma,
            "activation": self.activation,
            "constraint": self.constraint,
            "eta": self.eta,
            **solvers,
        }

    def feedforward(self) -> nn.Module:
        """What is left of the recurrence with A = 0."""
        return activations.resolve(self.activation).module()


@dataclass(kw_only=True)
class DenseEntry(EquilibriumEntry):
    def equilibrium(self, inputs: int, bias: bool, flow: Flow) -> ConstrainedLayer:
        return nemo.Equilibrium(inputs, self.width, bias=bias, **self.options())

    def has_bias(self) -> bool:
        """A batch norm brings its own."""
        return not self.batch_norm

    def build(self, flow: Flow) -> Built:
        sizes = math.prod(flow.shape), self.width
        if self.recurrent and not self.batch_norm:
            return [*flattening(flow), self.equilibrium(sizes[0], self.has_bias(), flow)], flow.shaped(
                self.width
            )
        modules = [*flattening(flow), nn.Linear(*sizes, bias=self.has_bias())]
        if self.batch_norm:
            modules.append(nn.BatchNorm1d(self.width))
        if not self.recurrent:
            return [*modules, self.feedforward()], flow.shaped(self.width)
        layer = self.equilibrium(self.width, False, flow)
        return [*modules, _with_identity_input(layer)], flow.shaped(self.width)


@dataclass(kw_only=True)
class ConvEntry(EquilibriumEntry):
    takes = ("samples",)

    kernel_size: int = 3
    stride: int = 1
    padding: Literal["same", "valid"] = "same"
    dilation: int = 1
    groups: int = 1
    padding_mode: Literal["zeros", "circular"] = "zeros"

    def build(self, flow: Flow) -> Built:
        channels, *sides = _image(flow)
        if self.kernel_size % 2 == 0:
            raise ValueError(f"kernel_size must be odd, got {self.kernel_size}")
        if channels % self.groups or self.width % self.groups:
            raise ValueError(
                f"groups must divide both the input's {channels} channels and the width, {self.width}, "
                f"got {self.groups}"
            )
        reach = self.dilation * (self.kernel_size // 2)
        margin = reach if self.padding == "same" else 0
        centres = [side + 2 * (margin - reach) for side in sides]
        if min(centres) < 1:
            raise ValueError(
                f"the kernel spans {2 * reach + 1} pixels, more than the {sides[0]}×{sides[1]} image has; "
                "use padding: same"
            )
        output = flow.shaped(self.width, *(math.ceil(count / self.stride) for count in centres))
        geometry: dict[str, Any] = {
            "kernel_size": self.kernel_size,
            "stride": self.stride,
            "padding": self.padding,
            "dilation": self.dilation,
            "groups": self.groups,
            "padding_mode": self.padding_mode,
        }
        if self.recurrent and not self.batch_norm:
            return [nemo.EquilibriumConv2d(channels, self.width, **geometry, **self.options())], output
        geometry["padding"] = margin  # nn.Conv2d refuses "same" with a stride.
        modules: list[nn.Module] = [nn.Conv2d(channels, self.width, bias=not self.batch_norm, **geometry)]
        if self.batch_norm:
            modules.append(nn.BatchNorm2d(self.width))
        if not self.recurrent:
            return [*modules, self.feedforward()], output
        geometry.update(stride=1, padding="same")
        layer = nemo.EquilibriumConv2d(self.width, self.width, bias=False, **geometry, **self.options())
        return [*modules, _with_identity_input(layer)], output


@dataclass(kw_only=True)
class GraphEntry(DenseEntry):
    takes = ("nodes",)

    gamma: float = 0.99
    aggr: str | tuple[str, ...] = "mean"
    bias: bool = True

    def equilibrium(self, inputs: int, bias: bool, flow: Flow) -> ConstrainedLayer:
        return nemo.EquilibriumGraphConv(
            inputs, self.width, self.aggr, flow.edge_dim, bias=bias, **self.options()
        )

    def has_bias(self) -> bool:
        return self.bias and super().has_bias()


@dataclass(kw_only=True)
class RNNEntry(Entry):
    takes = ("time steps",)

    width: int
    gamma: float = 0.95
    activation: str = "tanh"
    oscillate: bool = False
    constraint: Literal["projection", "diagonal"] = "projection"
    eta: Literal["learn", None] = None
    shortest_tau: float = 1.0
    longest_tau: float | None = None
    recurrent: bool = True

    def build(self, flow: Flow) -> Built:
        longest = max(flow.memory, self.shortest_tau) if self.longest_tau is None else self.longest_tau
        rnn = nemo.ContractingRNN(
            flow.shape[0],
            self.width,
            self.gamma,
            self.activation,
            oscillate=self.oscillate,
            time_constants=(self.shortest_tau, longest),
            constraint=self.constraint,
            eta=self.eta,
        )
        if not self.recurrent:
            rnn.raw_A.requires_grad_(False).zero_()
        return [rnn], flow.shaped(rnn.state_size)


@dataclass(kw_only=True)
class Linear(Entry):
    width: int
    activation: Literal["relu", "gelu", "silu", "tanh", None] = None

    def build(self, flow: Flow) -> Built:
        modules = [*flattening(flow), nn.Linear(math.prod(flow.shape), self.width)]
        if self.activation is not None:
            modules.append(
                {"relu": nn.ReLU, "gelu": nn.GELU, "silu": nn.SiLU, "tanh": nn.Tanh}[self.activation]()
            )
        return modules, flow.shaped(self.width)


@dataclass(kw_only=True)
class Pool(Entry):
    takes = ("nodes",)

    aggr: str | tuple[str, ...] = "mean"

    def build(self, flow: Flow) -> Built:
        pool = GraphPool([self.aggr] if isinstance(self.aggr, str) else self.aggr)
        return [pool], Flow("graphs", (flow.shape[0] * len(pool.aggregations),))


@dataclass(kw_only=True)
class ResidualEntry(Entry):
    takes = ("nodes", "graphs", "time steps")

    span: int = 1

    def build(self, flow: Flow) -> Built:
        return [Skip(self.span)], flow

    def check_fit(self, flows: Sequence[Flow]) -> None:
        """``flows`` are the inputs of all entries up to this one."""
        if self.span >= len(flows):
            raise ValueError(f"span is {self.span}, but only {len(flows) - 1} entries come before this one")
        if flows[-1 - self.span].rows != flows[-1].rows:
            raise ValueError("a residual cannot span a pool")
        (before,), (after,) = flows[-1 - self.span].shape, flows[-1].shape
        if before != after:
            raise ValueError(
                f"the entries that a residual spans must keep the width, but turn {before} into {after}; "
                f"put {{type: linear, width: {after}}} before them"
            )


@dataclass(kw_only=True)
class LayerNorm(Entry):
    def build(self, flow: Flow) -> Built:
        return [nn.LayerNorm(list(flow.shape))], flow


@dataclass(kw_only=True)
class Dropout(Entry):
    p: float = 0.5

    def build(self, flow: Flow) -> Built:
        return [nn.Dropout(self.p)], flow


@dataclass(kw_only=True)
class BatchNorm(Entry):
    def build(self, flow: Flow) -> Built:
        return [(nn.BatchNorm2d if len(flow.shape) == 3 else nn.BatchNorm1d)(flow.shape[0])], flow


@dataclass(kw_only=True)
class Clamp(Entry):
    takes = ("samples",)

    low: float
    high: float

    def build(self, flow: Flow) -> Built:
        if self.low >= self.high:
            raise ValueError(f"low must be below high, got {self.low} and {self.high}")
        return [nn.Hardtanh(float(self.low), float(self.high))], flow


@dataclass(kw_only=True)
class AvgPool(Entry):
    takes = ("samples",)

    kernel_size: int = 2

    def build(self, flow: Flow) -> Built:
        return [nn.AvgPool2d(self.kernel_size)], _pooled(flow, self.kernel_size)


@dataclass(kw_only=True)
class MaxPool(Entry):
    takes = ("samples",)

    kernel_size: int = 2

    def build(self, flow: Flow) -> Built:
        return [nn.MaxPool2d(self.kernel_size)], _pooled(flow, self.kernel_size)


TYPES: dict[str, type[Entry]] = {
    "dense": DenseEntry,
    "conv": ConvEntry,
    "graph": GraphEntry,
    "rnn": RNNEntry,
    "pool": Pool,
    "linear": Linear,
    "residual": ResidualEntry,
    "dropout": Dropout,
    "layer_norm": LayerNorm,
    "batch_norm": BatchNorm,
    "clamp": Clamp,
    "avg_pool": AvgPool,
    "max_pool": MaxPool,
}


def _check(key: str, value: Any, annotation: Any) -> None:
    if get_origin(annotation) is Literal:
        choices = get_args(annotation)
        valid, expected = value in choices, " or ".join(choice or "null" for choice in choices)
    elif annotation in (SolverConfig, SolverConfig | None):
        valid, expected = isinstance(value, annotation), "a name, {name: ...} or {class_path: ...}"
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
    norms.diagonal_view(layer.B.requires_grad_(False).zero_()).fill_(1)
    return layer


def flattening(flow: Flow) -> list[nn.Module]:
    return [nn.Flatten()] if len(flow.shape) > 1 else []


def _image(flow: Flow) -> tuple[int, ...]:
    if len(flow.shape) != 3:
        raise ValueError(
            f"this layer needs images (channels, height, width), but gets the shape {flow.shape}"
        )
    return flow.shape


def _pooled(flow: Flow, kernel_size: int) -> Flow:
    channels, height, width = _image(flow)
    if kernel_size > min(height, width):
        raise ValueError(f"kernel_size {kernel_size} is larger than the {height}×{width} image")
    return flow.shaped(channels, height // kernel_size, width // kernel_size)
