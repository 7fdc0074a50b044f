"""Classify the nodes of a graph: the data, the network and the Lightning modules."""
