"""Ways to hold a matrix or a kernel to ``μ(A) ≤ γ``."""

from torch_nemo.constraints.ball import BallProjection
from torch_nemo.constraints.base import Bound, Constraint
from torch_nemo.constraints.diagonal import DiagonalShift
from torch_nemo.constraints.projection import Projection, project

#: The values of a layer's ``constraint`` argument.
NAMED: dict[str, Constraint] = {"projection": Projection(), "diagonal": DiagonalShift()}

__all__ = ["NAMED", "BallProjection", "Bound", "Constraint", "DiagonalShift", "Projection", "project"]
