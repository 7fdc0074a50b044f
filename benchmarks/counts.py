"""How many tensor operations a solve launches, and how often it waits for their results.

On a GPU, each operation would be a launch and each wait a stall. They are counted here on the CPU.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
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


def cell_step(body: nn.Module, u: Tensor, solver: nemo.Solver) -> tuple[int, Counts]:
    """The solver steps and counts of a training step through ``z = body(z / 2 + u)``."""
    deq = nemo.DeepEquilibrium(lambda z, u: body(z / 2 + u), solver)
    z0, target = torch.zeros_like(u), torch.randn_like(u)
    with counting() as counts:
        nn.functional.mse_loss(deq(u, z0), target).backward()
    assert deq.last_forward and deq.last_backward
    return deq.last_forward.iterations + deq.last_backward.iterations, counts


def for_cells() -> Iterator[tuple[str, int, Counts]]:
    """The same for cells, whose own operations count too. Their transformer blocks have dropout."""
    torch.manual_seed(0)
    blocks = nn.Sequential(*(nn.TransformerEncoderLayer(64, 4, 128, batch_first=True) for _ in range(4)))
    tokens, fixed = torch.randn(8, 16, 64), nemo.Anderson(tol=0, max_iter=10, on_failure="ignore")
    yield "four transformer blocks", *cell_step(blocks, tokens, nemo.Anderson())
    yield "four transformer blocks, with fixed steps", *cell_step(blocks, tokens, fixed)
