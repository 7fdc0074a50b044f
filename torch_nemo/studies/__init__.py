"""Convergence studies and their plots, behind ``torch-nemo convergence``."""
