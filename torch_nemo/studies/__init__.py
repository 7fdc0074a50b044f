"""Convergence studies and their plots. This needs matplotlib, which the ``experiments`` extra has."""

from torch_nemo.studies.residuals import plot_convergence

__all__ = ["plot_convergence"]
