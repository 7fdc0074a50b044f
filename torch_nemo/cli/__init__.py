"""The ``torch-nemo`` command."""

from torch_nemo.cli.dispatch import main

__all__ = ["main"]
