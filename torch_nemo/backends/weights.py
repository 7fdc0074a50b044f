"""What the kernel does to a layer's weights: the constraints and their gradients, and a comparison."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_nemo.backends.choice import chosen
from torch_nemo.backends.native import library
from torch_nemo.constraints import BallProjection, Bound, Constraint, Projection
from torch_nemo.memo import same_values

#: A job of the kernel, or a part of one, by the names of its fields in ``csrc/kernel.h``.
Job = dict[str, Any]


class Origin(NamedTuple):
    """What the kernel makes a constrained weight from. Autograd cannot see that, so a node must keep this."""

    raw: Tensor
    eta: Tensor | None
    #: Which rows the constraint changed. The kernel fills it in as it makes the weight.
    changed: Tensor
    constraint: Constraint
    gamma: float
    similar: bool

    def bound(self) -> Bound:
        return Bound(self.gamma, self.eta, self.similar)

    def split(self) -> tuple[tuple[Any, ...], tuple[Any, ...]]:
        """Its tensors, which a node saves after its others, and its settings."""
        return self[:3], self[3:]

    @classmethod
    def joined(cls, saved_tensors: tuple[Any, ...], settings: tuple[Any, ...]) -> "Origin":
        return cls._make(saved_tensors[-3:] + settings)

    def weight_job(self, weight: Tensor) -> Job:
        """The job that writes the constrained weights into ``weight``."""
        return self._job(weight, raw=self.raw)

    def gradient_job(self, weight: Tensor, in_weight: Tensor, in_raw: Tensor) -> Job:
        """The job that turns the gradient ``in_weight`` into ``in_raw``. The two may be one tensor."""
        return self._job(weight, weight_gradient=in_weight, raw_gradient=in_raw)

    def _job(self, weight: Tensor, **tensors: Tensor) -> Job:
        n, ball = weight.shape[0], isinstance(self.constraint, BallProjection)
        return {
            "n": n,
            "taps": weight.numel() // (n * n),
            "shrink": ball or isinstance(self.constraint, Projection),
            "ball": ball,
            "similar": self.similar,
            "gamma": self.gamma,
            "eta": self.eta,
            "weight": weight,
            "changed": self.changed,
            **tensors,
        }


def can_constrain(raw: Tensor, bound: Bound) -> bool:
    """Whether the kernel takes these raw weights, or this gradient in the constrained ones."""
    shape, eta = raw.shape, bound.eta
    if len(shape) < 2 or shape[0] != shape[1] or 0 in shape:
        return False
    # The kernel has no derivative in a fixed eta.
    if eta is not None and (eta.shape != shape[:1] or (eta.requires_grad and not bound.similar)):
        return False
    return library.obstacle(raw, eta) is None


def can_pull_back(weight: Tensor, x: Tensor, g: Tensor) -> bool:
    """Whether the kernel takes the saved ``weight`` and equilibrium ``x``, and the gradient ``g`` in that."""
    return library.obstacle(weight, x, g) is None and x.shape == g.shape


def room_for(constraint: Constraint, raw: Tensor, bound: Bound) -> tuple[Tensor, Origin]:
    """An empty tensor for the constrained weights, and the origin whose ``weight_job`` fills it in."""
    changed = raw.new_empty(raw.shape[0], dtype=torch.bool)
    return empty_like(raw), Origin(raw, bound.eta, changed, constraint, bound.gamma, bound.similar)


def empty_like(tensor: Tensor) -> Tensor:
    """A tensor that the kernel can write into."""
    return torch.empty_like(tensor, memory_format=torch.contiguous_format)


def run(job: Job) -> None:
    """Run a job of an :class:`Origin` by itself. A native solve can run one in its own call instead."""
    library.kernel.constrain(library.machine.settings(job["weight"]), **job)


def same_weights(copy: Tensor, current: Tensor) -> bool:
    """``torch.equal`` for a tensor and an earlier clone, but False for another dtype or device.

    It is many times faster in the kernel.
    """
    if library.obstacle(copy, current) is not None:
        return same_values(copy, current)
    return copy.shape == current.shape and library.kernel.same_bytes(
        one=copy, other=current, bytes=copy.nbytes
    )


def quick_log_norm(matrix: Tensor) -> float:
    """``μ∞(matrix)`` in the plain norm, rounded up. It is inf if the kernel gives no finite answer."""
    if chosen() == "torch" or library.obstacle(matrix) is not None:
        return math.inf
    return library.kernel.log_norm(library.machine.settings(matrix), matrix=matrix, n=matrix.shape[0])
