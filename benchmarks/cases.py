"""The benchmark's problems, ``x = relu(Ax + c)`` in float32, and what counts as solving one."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import ClassVar

import torch
from torch import Tensor

import torch_nemo as nemo
from benchmarks import device
from torch_nemo.autodiff.hook import equilibrium
from torch_nemo.backends import Equation, Plan
from torch_nemo.constraints import Bound, Projection
from torch_nemo.maps.convolution import Convolution
from torch_nemo.solution import Record

#: The relative error, in the Frobenius norm, that ``x`` and both gradients must reach.
ACCURACY = 1e-4

Answer = tuple[Tensor, ...]


@dataclass(eq=False)
class Case:
    """``A`` is the projection of a Gaussian matrix; ``c`` and the incoming gradient are standard normal."""

    name: str
    n: int
    batch: int
    std: float
    gamma: float
    absolute: bool = False
    #: What ``peer.search_steps`` found, where that takes many minutes.
    searched_steps: dict[str, tuple[int, int]] | None = None

    #: How many times less accurate than ``x`` the gradients may be.
    gradient_leeway: ClassVar[float] = 1.0
    #: Whether the rows of the state are the nodes of one graph.
    one_sample: ClassVar[bool] = False

    @cached_property
    def data(self) -> tuple[Tensor, Tensor, Tensor]:
        """``A``, ``c`` and the incoming gradient."""
        randn = partial(torch.randn, generator=torch.Generator().manual_seed(0))
        T, c, g = self.std * randn(self.n, self.n), randn(self.batch, self.n), randn(self.batch, self.n)
        if self.absolute:
            T, c = T.abs(), c.abs()
        return on_device(nemo.project(T, self.gamma), c, g)

    def affine(self, A: Tensor, x: Tensor, c: Tensor) -> Tensor:
        return torch.addmm(c, x, A.T)

    def solve(self, A: Tensor, c: Tensor, solver: nemo.Solver, backward_solver: nemo.Solver) -> Tensor:
        return nemo.solve(A, c, solver=solver, backward_solver=backward_solver).x

    def job(self, forward: Callable[[Tensor, Tensor], Tensor]) -> Callable[[], Answer]:
        """The work that is timed: the equilibrium, and its gradients in ``A`` and ``c``."""
        return partial(_with_gradients, forward, *self.data)

    @cached_property
    def exact(self) -> Answer:
        A, c, g = (tensor.detach().cpu().double() for tensor in self.data)
        solver = nemo.Auto(tol=1e-13, on_failure="raise")
        forward = partial(self.solve, solver=solver, backward_solver=solver)
        return _with_gradients(forward, A.requires_grad_(), c.requires_grad_(), g)

    def error(self, answer: Answer) -> float:
        errors = relative_errors(answer, self.exact)
        errors[1:] = [error / self.gradient_leeway for error in errors[1:]]
        return torch.stack(errors).nan_to_num(math.inf).max().item()


@dataclass(eq=False)
class ConvCase(Case):
    """``A`` is a 3×3 kernel with ``n`` channels, on 14×14 images. All contenders get channels-last data."""

    @cached_property
    def data(self) -> tuple[Tensor, Tensor, Tensor]:
        randn = partial(torch.randn, generator=torch.Generator().manual_seed(0))
        A = Projection().apply(self.std * randn(self.n, self.n, 3, 3), Bound(self.gamma))
        tensors = A, *randn(2, self.batch, self.n, 14, 14)
        A, c, g = (tensor.contiguous(memory_format=torch.channels_last) for tensor in tensors)
        return on_device(A, c, g)

    def affine(self, A: Tensor, x: Tensor, c: Tensor) -> Tensor:
        return torch.conv2d(x, A, padding=1).add_(c)

    def solve(self, A: Tensor, c: Tensor, solver: nemo.Solver, backward_solver: nemo.Solver) -> Tensor:
        """What ``EquilibriumConv2d`` does once it has its ``A`` and ``c``."""
        plan = Plan(nemo.activations.ReLU(), solver, backward_solver, margin=1 - self.gamma)
        return equilibrium(Equation(Convolution(A), c), plan, Record())[0].clone()


def on_device(A: Tensor, c: Tensor, g: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """A problem's data, which is drawn on the CPU so that it is the same on every device."""
    return device.place(A).requires_grad_(), device.place(c).requires_grad_(), device.place(g)


def relative_errors(answer: Answer, exact: Answer) -> list[Tensor]:
    """The exact answers are on the CPU, which has float64."""
    return [(found.cpu() - each).norm() / each.norm() for found, each in zip(answer, exact, strict=True)]


def _with_gradients(forward: Callable[[Tensor, Tensor], Tensor], A: Tensor, c: Tensor, g: Tensor) -> Answer:
    x = forward(A, c)
    return x.detach(), *torch.autograd.grad(x, (A, c), g)


def cases() -> list[Case]:
    return [
        Case("small", 100, 128, 0.1, 0.95),
        Case("single", 200, 1, 200**-0.5, 0.99),
        Case("stiff", 200, 128, 1.0, 0.9),
        Case("slow", 200, 128, 200**-0.5, 0.99, absolute=True),
        Case("large", 1024, 256, 1 / 32, 0.95),
        ConvCase("conv", 32, 64, 288**-0.5, 0.95),
    ]
