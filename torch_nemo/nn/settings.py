"""A layer's settings in its state dict, so that weights are never loaded into another function.

They are JSON in a byte tensor: tools that expect only tensors in a state dict can carry that.
"""

import json
import weakref
from typing import Any

import torch
from torch import Tensor, nn
from torch._subclasses import FakeTensor

from torch_nemo import activations
from torch_nemo.errors import check_number
from torch_nemo.modes import compiling_to_run
from torch_nemo.nn.upgrades import upgrade_layer

FORMAT = 1


class SettingsModule(nn.Module):
    """A layer with a ``gamma`` and an activation, which its state dict records."""

    _activation: activations.Activation
    #: ``gamma`` as a tensor, once it has been changed. See :meth:`_gamma_for_call`.
    _changed_gamma: Tensor | None = None

    @property
    def gamma(self) -> float:
        """The bound on ``μ(A)``. It can be set."""
        return self._gamma

    @gamma.setter
    def gamma(self, gamma: float) -> None:
        gamma = self._checked_gamma(gamma)
        if gamma != getattr(self, "_gamma", gamma):
            with torch.inference_mode(False):  # A backward pass may save it.
                self._changed_gamma = torch.tensor(gamma, dtype=torch.float64, device="cpu")
        self._gamma = gamma

    def _gamma_for_call(self) -> Tensor | float:
        """The compiler makes a graph for each number. A ``gamma`` that changes is a graph's input instead."""
        if self._changed_gamma is not None and compiling_to_run():
            return self._changed_gamma
        return self._gamma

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
        return _Entry.of(self)

    def set_extra_state(self, state: Any) -> None:
        """Refuse other settings. Hugging Face's loader calls this, and not ``load_state_dict``."""
        self._refuse_conflict(state, self._settings())

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        """Refuse other settings before any weight is copied."""
        saved = state_dict.get(f"{prefix}_extra_state")
        if saved is not None:
            self._refuse_conflict(saved, self._settings(), prefix[:-1])
        super()._load_from_state_dict(state_dict, prefix, *args)

    def _refuse_conflict(self, saved: Any, settings: dict[str, Any], name: str = "") -> None:
        reason = conflict(saved, settings, self._implied_settings())
        if reason is not None:
            raise RuntimeError(f"Cannot load {name or 'the state dict'} into {type(self).__name__}: {reason}")

    def _take_gamma(self, saved: Tensor) -> None:
        """Take the ``gamma`` of a layer whose other settings are the same."""
        others = {name: value for name, value in self._settings().items() if name != "gamma"}
        self._refuse_conflict(saved, others)
        self.gamma = saved_settings(saved)["gamma"]

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in super().__getstate__().items() if name != "_changed_gamma"}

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


class _Entry(Tensor):
    """A layer's ``_extra_state``. As with its weights, ``copy_`` into this entry changes the layer.

    That is how an average such as timm's follows a scheduled ``gamma``. Whatever is made from an entry,
    a copy or a pickle too, is a plain tensor.
    """

    __torch_function__ = torch._C._disabled_torch_function_impl  # type: ignore[assignment]
    _layer: "weakref.ref[SettingsModule]"

    @classmethod
    def of(cls, layer: SettingsModule) -> Tensor:
        encoded = encode(layer._settings())
        if type(encoded) is not Tensor:  # A mode, such as that of fake tensors, has its own class.
            return encoded
        entry = encoded.as_subclass(cls)
        entry._layer = weakref.ref(layer)
        return entry

    def copy_(self, other: Tensor, non_blocking: bool = False) -> Tensor:
        layer = self._layer()
        if layer is None or not _holds_settings(other):
            return super().copy_(other, non_blocking)
        layer._take_gamma(other)
        self.data = encode(layer._settings())  # The text may have another length.
        return self

    def __reduce_ex__(self, protocol: Any) -> Any:
        return self.detach().__reduce_ex__(protocol)

    def __deepcopy__(self, memo: dict[int, Any]) -> Tensor:
        return self.clone()


def encode(settings: dict[str, Any]) -> Tensor:
    text = json.dumps({"format": FORMAT, **settings})
    return torch.tensor(list(text.encode()), dtype=torch.uint8, device="cpu")


def saved_settings(saved: Any) -> dict[str, Any]:
    """The settings in a layer's ``_extra_state``, such as ``"gamma"``. A ``ValueError`` says why not."""
    try:
        stored = dict(json.loads(bytes(saved.to(torch.uint8).tolist())))
    except (AttributeError, TypeError, ValueError, RuntimeError):
        raise ValueError(
            "its settings are unreadable; averaging or scaling a state dict must leave _extra_state alone"
        ) from None
    version = stored.pop("format", None)
    if version != FORMAT:
        raise ValueError(f"it has format {version!r}, and this release reads {FORMAT}; upgrade torch-nemo")
    return stored


def _holds_settings(saved: Tensor) -> bool:
    """An average of two entries does not, even where it could be read."""
    try:
        saved_settings(saved)
    except ValueError:
        return False
    return saved.dtype == torch.uint8


def conflict(saved: Any, settings: dict[str, Any], implied: dict[str, Any]) -> str | None:
    """Why a state dict that holds ``saved`` does not fit a layer with ``settings``; None if it does."""
    if isinstance(saved, Tensor) and (saved.is_meta or isinstance(saved, FakeTensor)):
        return None  # like the weights beside it, it has no values
    try:
        stored = json.loads(json.dumps(implied)) | saved_settings(saved)
    except ValueError as error:
        return str(error)
    differences = [
        f"{name}={stored.get(name)!r} where this layer has {value!r}"
        for name, value in json.loads(json.dumps(implied | settings)).items()
        if stored.get(name) != value
    ]
    return f"it was saved with {' and '.join(differences)}; build the layer to match" if differences else None
