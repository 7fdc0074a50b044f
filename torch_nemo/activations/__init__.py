"""Entrywise activations with slopes in ``[0, 1]``, each with its prox."""

from torch_nemo.activations.base import Activation
from torch_nemo.activations.builtin import ELU, Hardtanh, Identity, LeakyReLU, ReLU, Sigmoid, Softplus, Tanh
from torch_nemo.activations.lookup import resolve

__all__ = [
    "ELU",
    "Activation",
    "Hardtanh",
    "Identity",
    "LeakyReLU",
    "ReLU",
    "Sigmoid",
    "Softplus",
    "Tanh",
    "resolve",
]
