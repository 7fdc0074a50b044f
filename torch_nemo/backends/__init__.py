"""What runs a constraint, a solve or a scan. Only this package knows of the kernel."""

from torch_nemo.backends.base import HALF_NAMES, Backend, Equation, Plan, backend
from torch_nemo.backends.dispatch import run, solve
from torch_nemo.backends.native.library import describe

__all__ = ["HALF_NAMES", "Backend", "Equation", "Plan", "backend", "describe", "run", "solve"]
