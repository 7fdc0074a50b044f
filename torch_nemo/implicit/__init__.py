"""Implicit differentiation: solves without a graph, and the backward hooks on their outputs."""
