"""A layer's settings in its state dict, so that weights are never loaded into another function.

They are JSON in a byte tensor: tools that expect only tensors in a state dict can carry that.
"""

import json
from typing import Any

import torch
from torch import Tensor, nn
from torch._subclasses import FakeTensor

from torch_nemo import activations
from torch_nemo.errors import check_number
from torch_nemo.nn.upgrades import upgrade_layer

FORMAT = 1


class SettingsModule(nn.Module):
    """A layer with a ``gamma`` and an activation, which its state dict records."""

    _activation: activations.Activation

    @property
    def gamma(self) -> float:
        """The bound on ``μ(A)``. It can be set."""
        return self._gamma

    @gamma.setter
    def gamma(self, gamma: float) -> None:
        self._gamma = self._checked_gamma(gamma)

    def _checked_gamma(self, gamma: float) -> float:
        return check_number("gamma", gamma, "a finite number below 1", lambda gamma: gamma < 1)

    @property
    def activation(self) -> activations.Activation:
        """The activation function, which is ``φ`` in the layer's equation. It cannot be set."""
        return self._activation

    def _settings(self) -> dict[str, Any]:
        """What, besides the tensors, decides the function that the layer computes."""
        return {"gamma": self._gamma, "activation": repr(self._activation)}

    def _implied_settings(self) -> dict[str, Any]:
        """The values of the settings that a state dict, or :meth:`_settings`, leaves out."""
        return {}

    def get_extra_state(self) -> Tensor:
        return encode(self._settings())

    def set_extra_state(self, state: Any) -> None:
        """There is nothing to set: settings that differ were refused before any weight was copied."""

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        saved = state_dict.get(f"{prefix}_extra_state")
        reason = None if saved is None else conflict(saved, self._settings(), self._implied_settings())
        if reason is not None:
            raise RuntimeError(
                f"Cannot load {prefix[:-1] or 'the state dict'} into {type(self).__name__}: {reason}"
            )
        super()._load_from_state_dict(state_dict, prefix, *args)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(upgrade_layer(state))

    def __setattr__(self, name: str, value: Any) -> None:
        """``nn.Module`` would register an assigned ``Parameter`` under a property's name, with no effect."""
        attribute = getattr(type(self), name, None)
        if not isinstance(attribute, property):
            super().__setattr__(name, value)
        elif attribute.fset is None:
            raise AttributeError(f"{name} is read-only; build a new layer to change it")
        else:
            attribute.fset(self, value)


def encode(settings: dict[str, Any]) -> Tensor:
    text = json.dumps({"format": FORMAT, **settings})
    return torch.tensor(list(text.encode()), dtype=torch.uint8, device="cpu")


def conflict(saved: Any, settings: dict[str, Any], implied: dict[str, Any]) -> str | None:
    """Why a state dict that holds ``saved`` does not fit a layer with ``settings``; None if it does."""
    if isinstance(saved, Tensor) and (saved.is_meta or isinstance(saved, FakeTensor)):
        return None  # like the weights beside it, it has no values
    try:
        stored = dict(json.loads(bytes(saved.to(torch.uint8).tolist())))
    except (AttributeError, TypeError, ValueError, RuntimeError):
        return "its settings are unreadable; averaging or scaling a state dict must leave _extra_state alone"
    if stored.get("format") != FORMAT:
        return f"it has format {stored.get('format')!r}, and this release reads {FORMAT}; upgrade torch-nemo"
    stored = json.loads(json.dumps(implied)) | stored
    differences = [
        f"{name}={stored.get(name)!r} where this layer has {value!r}"
        for name, value in json.loads(json.dumps(implied | settings)).items()
        if stored.get(name) != value
    ]
    return f"it was saved with {' and '.join(differences)}; build the layer to match" if differences else None
