"""A sampled check of the constants that a caller vouches for."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torch_nemo import norms
from torch_nemo.operators.base import Operator


@dataclass(frozen=True)
class Estimate:
    """The constants seen at some points. The true ones can only be worse, so this refutes but never proves.

    ``consistent`` says whether the operator's stated constants held at every point.

    >>> estimate_constants(nemo.operators.Affine(torch.eye(2)), torch.zeros(2)).monotonicity
    1.0
    """

    monotonicity: float
    diag_lipschitz: float
    lipschitz: float
    consistent: bool


def estimate_constants(F: Operator, points: Tensor) -> Estimate:
    """Estimate the constants of ``F`` from its Jacobians at ``points``, of shape ``(*, n)``.

    >>> F = nemo.operators.Function(torch.tanh, monotonicity=0.5, diag_lipschitz=1.0)
    >>> estimate_constants(F, torch.tensor([[0.0], [3.0]])).consistent  # it is too flat at 3
    False
    """
    F.check_point("points", points)
    if points.numel() == 0:
        raise ValueError("points must hold at least one point; got none")
    n = points.shape[-1]
    with torch.enable_grad():
        x = points.detach().requires_grad_()
        value = F(x)
        rows = [torch.autograd.grad(value[..., i].sum(), x, retain_graph=True)[0] for i in range(n)]
    jacobians = torch.stack(rows, -1 if F.p == 1 else -2).reshape(-1, n, n)
    eta = None if F.eta is None else F.eta.to(points.device)
    margins = torch.stack([-norms.row_measures(-jacobian, eta) for jacobian in jacobians])
    diagonal = jacobians.diagonal(dim1=1, dim2=2)
    c, diag_lipschitz = margins.min().item(), diagonal.max().item()
    lipschitz = (diagonal.abs() + diagonal - margins).max().item()
    slack = 8 * torch.finfo(points.dtype).eps * lipschitz
    consistent = c >= F.monotonicity - slack and diag_lipschitz <= F.diag_lipschitz + slack
    return Estimate(c, diag_lipschitz, lipschitz, consistent)
