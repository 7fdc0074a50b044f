"""A forward and backward pass of ``Propagation2d``, against a peer's factorisation and two solves."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse
import torch
from scipy.sparse.linalg import splu
from torch import Tensor

import torch_nemo as nemo
from benchmarks import counts, device, meters

#: The last has ten times the pixels of the first, and only shows how our own costs grow.
SIZES = ((257, 257), (513, 513), (352, 1216), (813, 813))
TITLES = ["picture", "ours, ms", "no kernel, ms", "splu, ms", "CHOLMOD, ms", "peak MB", "operations", "waits"]


def rows(budget: float) -> Iterator[list[str]]:
    """One channel, four symmetric neighbours, and 1% of the pixels pinned. The peers run on the CPU."""
    for height, width in SIZES:
        torch.manual_seed(0)
        values = torch.rand(1, 1, height, width)
        known = torch.rand(1, 1, height, width) < 0.01
        weights = torch.randn(1, 2, height, width).exp()
        ours = _ours(values, known, weights)
        jobs = {"ours": ours, "no kernel": nemo.backend("torch")(ours)}
        if (height, width) != SIZES[-1]:
            jobs |= _peers(_matrix(known, weights))
        times = meters.medians(jobs, budget, least=5, rest=0.3)
        with counts.counting() as counted:
            jobs["no kernel"]()
        peers = [
            f"{1e3 * times[name]:.0f} ({times[name] / times['ours']:.1f})" if name in times else ""
            for name in ("splu", "CHOLMOD")
        ]
        sizes = meters.peak_bytes(jobs["ours"]) / 1e6, counted.operations, counted.waits
        own = [f"{1e3 * times[name]:.0f}" for name in ("ours", "no kernel")]
        yield [f"{height}×{width}", *own, *peers, *(f"{each:.0f}" for each in sizes)]


def _ours(*inputs: Tensor) -> meters.Job:
    layer = nemo.Propagation2d()
    values, known, weights = (device.place(each.clone()) for each in inputs)
    weights.requires_grad_()
    return lambda: torch.autograd.grad(layer(values, known, weights).square().sum(), weights)


def _matrix(known: Tensor, weights: Tensor) -> Any:
    """The system of the pixels that are not pinned, which is symmetric and positive definite."""
    pixels = np.arange(known.numel()).reshape(known.shape[2:])
    right, down = weights[0].double().numpy()
    starts = np.append(pixels[:, :-1], pixels[:-1])
    ends = np.append(pixels[:, 1:], pixels[1:])
    links = scipy.sparse.csr_matrix((np.append(right[:, :-1], down[:-1]), (starts, ends)), (pixels.size,) * 2)
    is_free = ~known.flatten().numpy()
    return scipy.sparse.csgraph.laplacian(links + links.T).tocsr()[is_free][:, is_free].tocsc()


def _peers(matrix: Any) -> dict[str, meters.Job]:
    """Neither is timed on building its matrix, nor CHOLMOD on its analysis. CHOLMOD is optional."""
    b = np.ones(matrix.shape[0])

    def with_splu() -> object:
        factors = splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
        return factors.solve(factors.solve(b))

    try:
        from sksparse.cholmod import analyze
    except ImportError:
        return {"splu": with_splu}
    factors = analyze(matrix)

    def with_cholmod() -> object:
        factors.cholesky_inplace(matrix)
        return factors(factors(b))

    return {"splu": with_splu, "CHOLMOD": with_cholmod}
