"""Train classifiers made of equilibrium layers with Lightning. Needs the ``experiments`` extra."""

from torch_nemo.training.checkpoints import load_model
from torch_nemo.training.classifier import Classifier
from torch_nemo.training.data import ImageData
from torch_nemo.training.graphs.classifier import NodeClassifier
from torch_nemo.training.graphs.data import GraphData

__all__ = ["Classifier", "GraphData", "ImageData", "NodeClassifier", "load_model"]
