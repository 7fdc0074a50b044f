"""Implicit differentiation: the backward hooks on the outputs of solves that kept no graph."""
