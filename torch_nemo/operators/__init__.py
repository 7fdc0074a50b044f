"""Monotone operators in weighted ℓ1 and ℓ∞ norms, for :func:`torch_nemo.find_zero`."""

from torch_nemo.operators.affine import Affine
from torch_nemo.operators.base import Operator, Subdifferential
from torch_nemo.operators.estimate import Estimate, estimate_constants
from torch_nemo.operators.function import Function
from torch_nemo.operators.problem import Problem

__all__ = ["Affine", "Estimate", "Function", "Operator", "Problem", "Subdifferential", "estimate_constants"]
