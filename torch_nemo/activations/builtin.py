"""The activations that have names. At a kink, ``derivative`` takes the side that ``torch.nn`` takes."""

from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from torch_nemo.activations.base import Activation, Map, Step
from torch_nemo.errors import check_number


def _linear_prox(slope: Step, alpha: Step) -> Step:
    return slope / (alpha + (1 - alpha) * slope)


def _sigmoid_slope(v: Tensor) -> Tensor:
    """Unlike ``y(1 − y)``, this keeps its digits where the sigmoid ``y`` is near 1."""
    return v.sigmoid() * (-v).sigmoid()


def _check_slope(name: str, value: float) -> None:
    check_number(name, value, "in [0, 1], so that the activation's slopes are", lambda a: 0 <= a <= 1)


@dataclass(frozen=True)
class ReLU(Activation):
    """``max(v, 0)``. Shape: ``(*) -> (*)``.

    >>> ReLU()(torch.tensor([-1.0, 2.0]))
    tensor([0., 2.])
    """

    piecewise_linear = True

    def __call__(self, v: Tensor) -> Tensor:
        return v.relu()

    def derivative(self, v: Tensor) -> Tensor:
        return v.detach().sign().relu_()

    def inverse(self, x: Tensor) -> Tensor:
        return x.where(x >= 0, torch.nan)

    def prox_map(self, alpha: Step) -> Map:
        return torch.relu_

    def module(self) -> nn.Module:
        return nn.ReLU()


@dataclass(frozen=True)
class LeakyReLU(Activation):
    """``v``, or ``negative_slope · v`` below zero. Shape: ``(*) -> (*)``.

    >>> LeakyReLU(0.25)(torch.tensor([-1.0, 2.0]))
    tensor([-0.2500,  2.0000])
    """

    negative_slope: float = 0.01
    piecewise_linear = True

    def __post_init__(self) -> None:
        _check_slope("negative_slope", self.negative_slope)
        object.__setattr__(self, "slope_range", (self.negative_slope, 1.0))

    def __call__(self, v: Tensor) -> Tensor:
        return F.leaky_relu(v, self.negative_slope)

    def derivative(self, v: Tensor) -> Tensor:
        return v.detach().sign().clamp_min(self.negative_slope)

    def inverse(self, x: Tensor) -> Tensor:
        return x.where(x >= 0, x / self.negative_slope if self.negative_slope else torch.nan)

    def prox_map(self, alpha: Step) -> Map:
        slope = _linear_prox(self.negative_slope, alpha)
        return lambda z: torch.maximum(z, z * slope)

    def module(self) -> nn.Module:
        return nn.LeakyReLU(self.negative_slope)


@dataclass(frozen=True)
class Hardtanh(Activation):
    """``v``, clamped from ``min_val`` to ``max_val``. Shape: ``(*) -> (*)``.

    >>> Hardtanh()(torch.tensor([-1.0, 2.0]))
    tensor([-1.,  1.])
    """

    min_val: float = -1.0
    max_val: float = 1.0
    piecewise_linear = True

    def __post_init__(self) -> None:
        low = check_number("min_val", self.min_val)
        check_number("max_val", self.max_val, f"above min_val, {low}", lambda high: high > low)

    def __call__(self, v: Tensor) -> Tensor:
        return F.hardtanh(v, self.min_val, self.max_val)

    def derivative(self, v: Tensor) -> Tensor:
        return ((v > self.min_val) & (v < self.max_val)).to(v.dtype)

    def inverse(self, x: Tensor) -> Tensor:
        return x.where(self(x) == x, torch.nan)

    def prox_map(self, alpha: Step) -> Map:
        return lambda z: z.clamp_min_(self.min_val).clamp_max_(self.max_val)

    def module(self) -> nn.Module:
        return nn.Hardtanh(self.min_val, self.max_val)


@dataclass(frozen=True)
class Identity(Activation):
    """``v`` itself, which makes a layer linear. Shape: ``(*) -> (*)``.

    >>> Identity()(torch.tensor([-1.0, 2.0]))
    tensor([-1.,  2.])
    """

    slope_range = (1.0, 1.0)
    piecewise_linear = True

    def __call__(self, v: Tensor) -> Tensor:
        return v

    def derivative(self, v: Tensor) -> Tensor:
        return torch.ones_like(v)

    def inverse(self, x: Tensor) -> Tensor:
        return x

    def prox_map(self, alpha: Step) -> Map:
        return self

    def module(self) -> nn.Module:
        return nn.Identity()


@dataclass(frozen=True)
class Tanh(Activation):
    """``tanh(v)``. Shape: ``(*) -> (*)``.

    >>> Tanh()(torch.tensor([-1.0, 2.0]))
    tensor([-0.7616,  0.9640])
    """

    def __call__(self, v: Tensor) -> Tensor:
        return v.tanh()

    def derivative(self, v: Tensor) -> Tensor:
        return 4 * _sigmoid_slope(2 * v)

    def inverse(self, x: Tensor) -> Tensor:
        return x.atanh()

    def module(self) -> nn.Module:
        return nn.Tanh()


@dataclass(frozen=True)
class Sigmoid(Activation):
    """``1 / (1 + exp(−v))``. Shape: ``(*) -> (*)``.

    >>> Sigmoid()(torch.tensor([-1.0, 2.0]))
    tensor([0.2689, 0.8808])
    """

    slope_range = (0.0, 0.25)

    def __call__(self, v: Tensor) -> Tensor:
        return v.sigmoid()

    def derivative(self, v: Tensor) -> Tensor:
        return _sigmoid_slope(v)

    def inverse(self, x: Tensor) -> Tensor:
        return x.logit()

    def module(self) -> nn.Module:
        return nn.Sigmoid()


@dataclass(frozen=True)
class Softplus(Activation):
    """``log(1 + exp(beta · v)) / beta``. Shape: ``(*) -> (*)``.

    >>> Softplus()(torch.tensor([-1.0, 2.0]))
    tensor([0.3133, 2.1269])
    """

    beta: float = 1.0
    _bending = property(lambda self: self.beta)

    def __post_init__(self) -> None:
        check_number("beta", self.beta, "a positive number", lambda beta: beta > 0)

    def __call__(self, v: Tensor) -> Tensor:
        # torch's default threshold of 20 leaves a jump of 2e-9, which a float64 solve would see.
        return F.softplus(v, self.beta, threshold=40)

    def derivative(self, v: Tensor) -> Tensor:
        return (self.beta * v).sigmoid()

    def inverse(self, x: Tensor) -> Tensor:
        return x + (-(-self.beta * x).expm1()).log() / self.beta

    def module(self) -> nn.Module:
        return nn.Softplus(self.beta)


@dataclass(frozen=True)
class ELU(Activation):
    """``v``, or ``alpha · (exp(v) − 1)`` below zero, for ``alpha`` up to 1. Shape: ``(*) -> (*)``.

    >>> ELU()(torch.tensor([-1.0, 2.0]))
    tensor([-0.6321,  2.0000])
    """

    alpha: float = 1.0

    def __post_init__(self) -> None:
        _check_slope("the alpha of ELU", self.alpha)

    def __call__(self, v: Tensor) -> Tensor:
        return F.elu(v, self.alpha)

    def derivative(self, v: Tensor) -> Tensor:
        return torch.where(v > 0, 1.0, self.alpha * v.clamp_max(0).exp())

    def inverse(self, x: Tensor) -> Tensor:
        return x.where(x >= 0, (x.clamp_max(0) / self.alpha).log1p() if self.alpha else torch.nan)

    def module(self) -> nn.Module:
        return nn.ELU(self.alpha)


class Linearised(Activation):
    """``v ↦ slopes ⊙ v``: the activation of an adjoint problem. It keeps the slope range of ``original``."""

    piecewise_linear = True

    def __init__(self, original: Activation, slopes: Tensor) -> None:
        self.slope_range, self.slopes = original.slope_range, slopes
        #: Whether each slope is 0 or 1.
        self.binary = isinstance(original, ReLU | Hardtanh | Identity)

    def __call__(self, v: Tensor) -> Tensor:
        return v * self.slopes

    def prox_map(self, alpha: Step) -> Map:
        slopes = self.slopes if self.binary else _linear_prox(self.slopes, alpha)
        return lambda z: z.mul_(slopes)
