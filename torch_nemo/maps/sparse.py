"""Products with a matrix that is mostly zeros, as the projection leaves it.

Batches are stored unit by unit, so a row's product is a weighted sum of contiguous vectors. That is what
``embedding_bag`` computes, in a kernel that every build of PyTorch has.
"""

import torch
from torch import Tensor

from torch_nemo.maps.base import Products
from torch_nemo.modes import counting_flops


def sparsity_pays(matrix: Tensor, batch: Tensor) -> bool:
    """Measured on a CPU: below these sizes, or above a quarter full, finding the entries does not pay."""
    n, count = len(matrix), len(batch)
    if not (batch.is_cpu and batch.dtype == torch.float32 and count >= 32 and n * n * count >= 3_000_000):
        return False
    some_rows = matrix[:: 1 + n // 32]
    return some_rows.count_nonzero().item() <= some_rows.numel() / 4 and not counting_flops()


def sparse_products(matrix: Tensor, transposed: bool) -> Products:
    rows, columns = matrix.bool().nonzero().T.contiguous()
    values = matrix.take(torch.add(columns, rows, alpha=len(matrix)))
    if transposed:
        (rows, order), columns = columns.int().sort(stable=True), rows
        columns, values = columns.index_select(0, order), values.index_select(0, order)
    starts = torch.searchsorted(rows, torch.arange(len(matrix), dtype=rows.dtype, device=rows.device))

    def affine(x: Tensor, c: Tensor) -> Tensor:
        return torch.embedding_bag(x.T.contiguous(), columns, starts, False, 0, False, values)[0].T.add_(c)

    return Products(affine, lambda x: x.T.contiguous().T)
