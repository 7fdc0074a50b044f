"""Fit a dynamic system to arrays or DataFrames, and simulate it. This needs the ``experiments`` extra."""

from torch_nemo.series.system import System, fit, load

__all__ = ["System", "fit", "load"]
