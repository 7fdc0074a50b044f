"""How many tensor operations a solve launches, and how often it waits for their results.

On a GPU, each operation would be a launch and each wait a stall. They are counted here on the CPU.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any
from unittest import mock

import torch
from torch import Tensor, nn

import torch_nemo as nemo
from benchmarks.meters import Watch
from torch_nemo.constraints import thresholds

#: The operators that hand values, or a size that depends on them, to the host.
_WAITING = {
    "_local_scalar_dense",
    "equal",
    "nonzero",
    "masked_select",
    "bincount",
    "is_nonzero",
    "allclose",
    "_unique2",
}
_INDEXING = {"index", "index_put", "index_put_"}
#: The operators that launch nothing, apart from views.
_FREE = {"empty", "empty_like", "empty_strided", "new_empty", "_unsafe_view"}


@dataclass
class Counts:
    operations: float = 0
    waits: float = 0


@contextmanager
def counting() -> Iterator[Counts]:
    """Count what runs inside the block. ``tolist`` waits too, though it is no operator."""
    counts, tolist = Counts(), Tensor.tolist

    def see(func: Any, args: tuple, result: Any) -> None:
        name = func.overloadpacket.__name__
        if name == "active_set":  # The watch cannot see into an operator of our own.
            with Watch(see):
                thresholds._find_active(*args)
            return
        masks = (
            [each for each in args[1] if each is not None and each.dtype == torch.bool]
            if name in _INDEXING
            else []
        )
        counts.operations += not (func.is_view or name in _FREE)
        counts.waits += name in _WAITING or bool(masks)

    def counted_tolist(tensor: Tensor) -> Any:
        counts.waits += 1
        return tolist(tensor)

    with Watch(see), mock.patch.object(Tensor, "tolist", counted_tolist):
        yield counts


def for_layers() -> Iterator[tuple[str, int, Counts]]:
    """Each layer's solver steps and counts in a forward and backward pass of the PyTorch loop."""
    torch.manual_seed(0)
    fixed = nemo.ForwardBackward(tol=0, max_iter=10, on_failure="ignore")
    calls: dict[str, tuple[Any, tuple[Tensor, ...]]] = {
        "dense": (nemo.Equilibrium(50, 200), (torch.randn(32, 50),)),
        "dense, with fixed steps": (nemo.Equilibrium(50, 200, solver=fixed), (torch.randn(32, 50),)),
        "convolutional": (nemo.EquilibriumConv2d(3, 16), (torch.randn(16, 3, 14, 14),)),
        "graph": (nemo.EquilibriumGraphConv(8, 32), (torch.randn(1000, 8), torch.randint(1000, (2, 8000)))),
    }
    for name, (layer, inputs) in calls.items():
        with nemo.backend("torch"), counting() as counts:
            layer(*inputs).square().sum().backward()
        yield name, layer.last_forward.iterations + layer.last_backward.iterations, counts


def _added_to(cell: Callable[[Tensor], Tensor], z0: Tensor, solver: nemo.Solver) -> tuple[int, Counts]:
    """The evaluations of ``cell`` in one solve, and the counts that the solve adds to each."""
    evaluations = 0

    def counted_cell(z: Tensor) -> Tensor:
        nonlocal evaluations
        evaluations += 1
        return cell(z)

    with torch.no_grad():
        with counting() as own:
            cell(z0)
        with counting() as whole:
            nemo.fixed_point(counted_cell, z0, solver)
    added = Counts(whole.operations / evaluations - own.operations, whole.waits / evaluations - own.waits)
    return evaluations, added


def for_cells() -> Iterator[tuple[str, int, Counts]]:
    """The evaluations of a small cell in a forward solve, and what the solver adds to each."""
    torch.manual_seed(0)
    u, plain = torch.randn(64, 100), nn.Sequential(nn.Linear(100, 100), nn.Tanh())
    with_buffers = nn.Sequential(plain, *(nn.BatchNorm1d(100) for _ in range(4)))
    cases = {
        "Anderson": (plain, nemo.Anderson()),
        "plain steps": (plain, nemo.ForwardStep(step=1.0)),
        "Anderson, with 12 buffers": (with_buffers, nemo.Anderson()),
    }
    for name, (module, solver) in cases.items():
        yield name, *_added_to(partial(lambda module, z: module(z / 2 + u), module), 0 * u, solver)
