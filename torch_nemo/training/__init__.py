"""Train networks of equilibrium layers with Lightning. This needs the ``experiments`` extra."""

from torch_nemo.training.migrations import add_old_modules
from torch_nemo.training.saved_run import load_model
from torch_nemo.training.tasks.nodes.data import GraphData
from torch_nemo.training.tasks.nodes.model import NodeModel
from torch_nemo.training.tasks.samples.data import SampleData
from torch_nemo.training.tasks.samples.model import SampleModel

# These are the names under which the three classes were first released.
Classifier, ImageData, NodeClassifier = SampleModel, SampleData, NodeModel

add_old_modules()

__all__ = [
    "Classifier",
    "GraphData",
    "ImageData",
    "NodeClassifier",
    "NodeModel",
    "SampleData",
    "SampleModel",
    "load_model",
]
