"""What a model takes from the graphs that it is built for."""

from functools import cached_property

from torch_nemo.training.data_module import TaskData
from torch_nemo.training.networks.scaling import Moments, moments
from torch_nemo.training.readers.graphs.labelled import LabelledGraph


class GraphFacts(TaskData):
    """The part of a data module that the tasks of nodes and of whole graphs share."""

    @property
    def training_graph(self) -> LabelledGraph:
        """All that training sees, side by side."""
        raise NotImplementedError

    @property
    def features(self) -> int:
        """The number of a node's features."""
        return self.training_graph.features.shape[1]

    @property
    def edge_mean(self) -> list[float] | None:
        return None if self._edge_moments is None else self._edge_moments.mean

    @property
    def edge_std(self) -> list[float] | None:
        return None if self._edge_moments is None else self._edge_moments.std

    @cached_property
    def _moments(self) -> Moments:
        return moments(self.training_graph.features.split(1024))

    @cached_property
    def _edge_moments(self) -> Moments | None:
        attributes = self.training_graph.edge_attr
        return None if attributes is None else moments(attributes.split(1024))
