"""Weighted ℓ1 and ℓ∞ norms, their log norms, and the search for weights.

The helpers on rows take a matrix ``(n, n)`` or a kernel ``(n, n, *taps)``. A kernel's row is one
output channel, and its diagonal entry is the centre tap from that channel to itself. A kernel with groups is
``(n, n / groups, *taps)``, as in ``torch.nn``: each row holds only the channels of its own group.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_nemo.errors import check_choice, check_floating, check_square, check_width
from torch_nemo.modes import has_values
from torch_nemo.precision import in_float64, widest_dtype


def norm(x: Tensor, p: float = math.inf, eta: Tensor | None = None) -> Tensor:
    """The weighted norm of each vector in ``x``: ``max |x_i| / η_i``, or ``Σ η_i |x_i|`` for ``p=1``.

    Shape: ``(*, n) -> (*)``.

    >>> norm(torch.tensor([1.0, -6.0]), eta=torch.tensor([1.0, 2.0]))
    tensor(3.)
    """
    check_choice("p", p, (1, math.inf))
    check_floating("x", x)
    size = x.abs()
    if eta is not None:
        eta = as_eta(eta).to(x)
        check_width("x", x, len(eta))
        size = size * eta if p == 1 else size / eta
    return size.sum(-1) if p == 1 else size.amax(-1)


def log_norm(A: Tensor, p: float = math.inf, eta: Tensor | None = None) -> Tensor:
    """The logarithmic norm ``μ(A)`` for ``p`` 1, 2 or inf; ``eta`` weights the norm as in :func:`norm`.

    It is summed in float64, since a row's large entries nearly cancel, and returned in the dtype of ``A``.

    Shape: ``(*, n, n) -> (*)``, with ``eta`` of shape ``(n,)`` or ``(*, n)``.

    >>> log_norm(torch.tensor([[-2.0, 2.5], [-1.0, -1.0]]))
    tensor(0.5000)
    """
    check_square("A", A, batched=True)
    check_choice("p", p, (1, 2, math.inf))
    if p == 2:
        if eta is not None:
            raise ValueError("eta must be None for p=2: only the ℓ1 and ℓ∞ norms are weighted")
        finite = A.isfinite()
        wide = in_float64(A.where(finite, 0))  # the eigensolver would overlook a NaN, or fail on it
        largest = torch.linalg.eigvalsh(wide / 2 + wide.mT / 2)[..., -1]
        return largest.to(A.dtype).to(A.device).where(finite.flatten(-2).all(-1), torch.nan)
    return for_each_matrix(row_measures, A.mT if p == 1 else A, eta).amax(-1).to(A.dtype)


def for_each_matrix(function: Callable[..., Tensor], A: Tensor, eta: Tensor | None) -> Tensor:
    """``function(A, eta)`` for each matrix of a user's ``(*, n, n)``, with its weights."""
    eta = None if eta is None else eta_for(A, eta).expand(A.shape[:-1])
    for _ in A.shape[:-2]:
        function = torch.vmap(function, (0, None if eta is None else 0))
    return function(A, eta)


def as_eta(eta: object, *shape: int) -> Tensor:
    """Check that ``eta`` is a vector of positive weights, or has the ``shape`` of a batch of such vectors."""
    if not isinstance(eta, Tensor):
        raise TypeError(f"eta must be a tensor of positive weights; got {eta!r}")
    if eta.shape not in (shape, shape[-1:]) if shape else eta.dim() != 1:
        allowed = f"({shape[-1] if shape else 'n'},)" + (f" or {shape}" if len(shape) > 1 else "")
        raise ValueError(f"eta must have shape {allowed}, one weight a unit; got {tuple(eta.shape)}")
    if has_values(eta):
        bad = ~((eta > 0) & eta.isfinite())
        if bad.any():
            index = bad.nonzero()[0].tolist()
            raise ValueError(f"eta must be positive and finite; got eta{index} = {eta[tuple(index)].item()}")
    return eta


def eta_for(A: Tensor, eta: object) -> Tensor:
    """A user's weights for the matrices ``A``, on their device. They stay in float64 if it has that."""
    eta = as_eta(eta, *A.shape[:-1])
    if eta.dtype == torch.float64 and widest_dtype(A) != torch.float64:
        eta = eta.float()
        if has_values(eta) and not ((eta > 0) & eta.isfinite()).all():
            raise ValueError(f"eta must lie in the range of float32, since {A.device} has no float64")
    return eta.to(A.device)


def by_group(A: Tensor) -> Tensor:
    """A view with a square kernel for each group: ``(groups, n / groups, n / groups, *taps)``."""
    return A.unflatten(0, (-1, A.shape[1]))


def without_groups(A: Tensor) -> Tensor:
    """The same map as ``(n, n, *taps)``, with zeros between the groups."""
    n, width, *taps = A.shape
    if width == n:
        return A
    whole = A.new_zeros(n // width, width, n // width, width, *taps)
    whole.diagonal(dim1=0, dim2=2).copy_(by_group(A).movedim(0, -1))
    return whole.view(n, n, *taps)


def diagonal_view(A: Tensor) -> Tensor:
    """The entries ``d_i``, to write to. With groups, the view has a row for each group."""
    for taps in A.shape[2:]:
        A = A.select(2, taps // 2)
    return A.diagonal() if A.shape[0] == A.shape[1] else by_group(A).diagonal(dim1=1, dim2=2)


def diagonal(A: Tensor) -> Tensor:
    """The entries ``d_i``."""
    return diagonal_view(A).flatten()


def diagonal_index(A: Tensor) -> Tensor:
    """Where the diagonal lies in ``A.flatten(1)``, as an ``(n, 1)`` index."""
    n, width = A.shape[:2]
    taps = math.prod(A.shape[2:])
    index = torch.arange(taps // 2, width * taps, taps, device=A.device).unsqueeze(1)
    return index if width == n else index.repeat(n // width, 1)


def ratios(A: Tensor, eta: Tensor) -> Tensor:
    """``η_j / η_i`` for each entry of ``A.flatten(1)``."""
    columns = eta.repeat_interleave(math.prod(A.shape[2:]))
    groups = A.shape[0] // A.shape[1]
    return (columns.reshape(groups, 1, -1) / eta.reshape(groups, -1, 1)).flatten(0, 1)


def metzler(A: Tensor) -> Tensor:
    """``⌈A⌉``: the diagonal of ``A``, and the absolute values of the rest."""
    return A.abs().flatten(1).scatter(1, diagonal_index(A), diagonal(A).unsqueeze(1)).view(A.shape)


def row_measures(A: Tensor, eta: Tensor | None = None) -> Tensor:
    """``d_i + r_i`` for each row, in float64 where the device has it. The largest is ``μ(A)``."""
    rows = metzler(A).flatten(1)
    wide = widest_dtype(A)
    if eta is None:
        return rows.sum(1, dtype=wide)
    return (rows * ratios(A, eta.to(wide))).sum(1)


class Contraction(NamedTuple):
    """Weights with ``μ(A) < 1``, or None if the plain norm will do; and a bound on ``μ(A)`` under them."""

    eta: Tensor | None
    #: One number, or one for each sample.
    mu: Any


def log_norm_bound(A: Tensor) -> float:
    """``μ(A)`` in the plain norm, in the dtype of ``A`` and rounded up."""
    # Rounding moves a sum of m terms by less than m eps times their total size.
    slack = 1 + (A.numel() // A.shape[0] + 4) * torch.finfo(A.dtype).eps
    return 2 * torch.add(diagonal(A).clamp_max(0), A.abs().flatten(1).sum(1), alpha=slack / 2).max().item()


def contraction(A: Tensor, eta: Tensor | None = None) -> Contraction:
    """Require ``μ(A) < 1`` under the caller's weights, or else under any that can be found."""
    if eta is None:
        return _find_contraction(A)
    mu = row_measures(A, eta).max().item()
    if not mu < 1:
        _find_contraction(A)  # It says so if no weights would do.
        raise ValueError(f"eta must give μ(A) < 1; it gives {mu:.6g}. Pass eta=None to have weights found.")
    return Contraction(eta, mu)


def _find_contraction(A: Tensor) -> Contraction:
    if not A.isfinite().all():
        raise ValueError("A must be finite; it holds NaN or inf")
    if (mu := row_measures(A).max().item()) < 1:
        return Contraction(None, mu)
    n = len(A)
    comparison = metzler(without_groups(in_float64(A))).reshape(n, n, -1).sum(2)
    identity = comparison.new_ones(n).diag()
    eta = torch.linalg.solve_ex(identity - comparison, comparison.new_ones(n)).result
    eta = (eta / eta.abs().max()).to(A.dtype).to(A.device)
    if (eta > 0).all() and (mu := row_measures(A, eta).max().item()) < 1:
        return Contraction(eta, mu)
    least = torch.linalg.eigvals(comparison).real.max().item()
    raise ValueError(
        f"A is not well posed: no eta gives μ(A) < 1. The least μ(A) over all eta is {least:.6g}, the "
        "largest real eigenvalue of A with its off-diagonal entries made non-negative. "
        "nemo.project(A, gamma) gives the nearest matrix with μ(A) ≤ gamma."
    )
