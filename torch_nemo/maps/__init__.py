"""The recurrent part ``x ↦ Ax`` of an equilibrium. It is all that tells one kind of solve from another."""

from torch_nemo.maps.base import RecurrentMap

__all__ = ["RecurrentMap"]
