"""Train classifiers made of equilibrium layers with Lightning. Needs the ``experiments`` extra."""

from torch_nemo.training.checkpoints import load_model
from torch_nemo.training.classifier import Classifier
from torch_nemo.training.data import ImageData

__all__ = ["Classifier", "ImageData", "load_model"]
