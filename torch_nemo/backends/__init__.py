"""What runs the solve of ``x = φ(Ax + c)``, on plain tensors and with no graph."""

from torch_nemo.backends.base import Backend, Equation, Task
from torch_nemo.backends.choice import backend
from torch_nemo.backends.dispatch import solve_task

__all__ = ["Backend", "Equation", "Task", "backend", "solve_task"]
