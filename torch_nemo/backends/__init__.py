"""What runs the solve of ``x = φ(Ax + c)``, on plain tensors. Only this package knows of the kernel."""

from torch_nemo.backends.base import HALF_NAMES, Equation, Plan
from torch_nemo.backends.choice import backend
from torch_nemo.backends.dispatch import execute, execute_with_gradients
from torch_nemo.backends.native.library import describe

__all__ = ["HALF_NAMES", "Equation", "Plan", "backend", "describe", "execute", "execute_with_gradients"]
