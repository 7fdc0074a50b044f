"""The constraint that keeps every entry."""

import torch
from torch import Tensor

from torch_nemo.constraints.base import Constraint, Rows, off_diagonal_sums


class DiagonalShift(Constraint):
    """Lowers each diagonal entry to ``γ − r_i`` where it is above that."""

    def constrain_rows(self, rows: Rows, gamma: Tensor | float, weights: Tensor | None) -> Rows:
        room = gamma - off_diagonal_sums(rows.others, weights)
        return Rows(torch.minimum(rows.diagonal, room), rows.others)
