"""What the kernel does to a layer's weights: the constraints, and a sparse matrix's gradient."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torch_nemo.backends.choice import chosen
from torch_nemo.backends.native import library
from torch_nemo.constraints import BallProjection, Bound, Constraint, Projection
from torch_nemo.maps import RecurrentMap
from torch_nemo.maps.dense import Dense
from torch_nemo.modes import transformed, vectorised

#: Measured: on a narrower matrix, the dense product is as fast.
_SPARSE_FROM = 64


def can_fuse(raw: Tensor, bound: Bound) -> bool:
    """Whether :func:`constrain` takes these weights, or :func:`raw_gradient` this gradient."""
    n, eta = raw.shape[0], bound.eta
    if raw.dim() < 2 or raw.shape[1] != n or raw.numel() == 0 or (eta is not None and eta.shape != (n,)):
        return False
    if eta is not None and eta.requires_grad and not bound.similar:  # It has no such derivative.
        return False
    return library.obstacle(raw, eta) is None


def constrain(constraint: Constraint, raw: Tensor, bound: Bound) -> tuple[Tensor, Tensor, bool]:
    """``constraint.apply`` with no graph; which rows it changed; and whether the result is sparse.

    Sparse means that few entries are not zero, and that no gradient in a zero reaches the raw weights.
    """
    raw, eta = library.readable(raw, bound.eta)
    weight, changed = torch.empty_like(raw), raw.new_empty(raw.shape[0], dtype=torch.bool)
    live = _run(constraint, bound, eta=eta, weight=weight, changed=changed, raw=raw, gamma=bound.gamma)
    return weight, changed, 0 <= live <= raw.numel() / 4


def raw_gradient(constraint: Constraint, bound: Bound, weight: Tensor, changed: Tensor, g: Tensor) -> Tensor:
    """The gradient in the raw weights, from the gradient ``g`` in the constrained ones."""
    weight, changed, g, eta = library.readable(weight, changed, g, bound.eta)
    gradient = torch.empty_like(g)
    _run(constraint, bound, eta=eta, weight=weight, changed=changed, weight_gradient=g, raw_gradient=gradient)
    return gradient


def _run(constraint: Constraint, bound: Bound, **job: Any) -> int:
    weight, ball = job["weight"], isinstance(constraint, BallProjection)
    job |= {"shrink": ball or isinstance(constraint, Projection), "ball": ball, "similar": bound.similar}
    n, taps = weight.shape[0], math.prod(weight.shape[2:])
    settings = library.machine.settings(weight)
    return library.kernel.constrain(settings, n=n, taps=taps, **job)


def same_weights(copy: Tensor, current: Tensor) -> bool:
    """``torch.equal`` for a tensor and an earlier clone of one dtype; many times faster in the kernel."""
    alike = type(copy) is Tensor and copy.shape == current.shape and copy.is_contiguous()
    if not alike or library.obstacle(current) is not None:
        return torch.equal(copy, current)
    (current,) = library.readable(current)
    return library.kernel.same_bytes(one=copy, other=current, bytes=copy.nbytes)


def quick_log_norm(matrix: Tensor) -> float:
    """``μ∞(matrix)`` in the plain norm, rounded up. It is inf if the kernel gives no finite answer."""
    if chosen() == "torch" or library.obstacle(matrix) is not None:
        return math.inf
    (matrix,) = library.readable(matrix)
    return library.kernel.log_norm(library.machine.settings(matrix), matrix=matrix, n=matrix.shape[0])


def map_gradients(A: RecurrentMap, w: Tensor, x: Tensor, needed: Sequence[bool]) -> list[Tensor | None]:
    """``A.gradients``. A matrix that its constraint has left sparse needs them only where it is not zero."""
    if not (isinstance(A, Dense) and A.sparse and len(A.weight) >= _SPARSE_FROM):
        return A.gradients(w, x, needed)
    if torch.is_grad_enabled() or transformed() or vectorised(w) or library.obstacle(A.weight, w, x):
        return A.gradients(w, x, needed)
    weight, w, x = library.readable(A.weight, w, x)
    gradient, settings = torch.empty_like(weight), library.machine.settings(weight)
    library.kernel.outer(settings, weight=weight, w=w, x=x, n=len(weight), batch=len(x), gradient=gradient)
    return [gradient]
