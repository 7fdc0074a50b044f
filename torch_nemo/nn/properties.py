"""A module whose properties can be assigned tensors."""

from typing import Any

from torch import nn


class PropertyModule(nn.Module):
    """``nn.Module`` would register an assigned ``Parameter`` under the property's name, with no effect."""

    def __setattr__(self, name: str, value: Any) -> None:
        attribute = getattr(type(self), name, None)
        if not isinstance(attribute, property):
            super().__setattr__(name, value)
        elif attribute.fset is None:
            raise AttributeError(f"{name} is read-only; build a new layer to change it")
        else:
            attribute.fset(self, value)
