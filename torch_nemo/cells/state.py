"""A cell's state, of nested tuples, lists and dicts of real or complex tensors, as one real tensor."""

import math
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from torch_nemo.precision import autocasting, working_dtype
from torch_nemo.trees import leaves, map_tensors


def widened(tree: Any) -> Any:
    """Under autocast, ``tree`` with its 16-bit tensors in float32, as the cell needs them with it off."""
    return map_tensors(
        lambda t: t.to(working_dtype(t)) if t.is_floating_point() and autocasting(t) else t, tree
    )


class Layout:
    """Turns a state into one vector for each sample, and back.

    The first dimension is the batch if ``batched``, and if all the tensors share it and are not all vectors.
    """

    def __init__(self, z0: Any, batched: bool) -> None:
        parts = list(leaves(z0))
        if not parts or not all(isinstance(part, Tensor) for part in parts):
            raise TypeError(
                f"z0 must be a tensor, or tuples, lists and dicts of tensors; got {_describe(parts)}"
            )
        kinds = {(part.dtype.to_real(), part.device) for part in parts}
        if len(kinds) > 1 or not parts[0].dtype.to_real().is_floating_point:
            found = ", ".join(sorted(f"{dtype} on {device}" for dtype, device in kinds))
            raise TypeError(
                f"z0 must hold floating-point or complex tensors of one precision and device; got {found}"
            )
        self._shapes, self._dtypes = [part.shape for part in parts], [part.dtype for part in parts]
        self._skeleton = map_tensors(lambda part: torch.empty(0, device="meta"), z0)
        self.precision = parts[0].dtype.to_real()
        self._work = torch.float64 if self.precision == torch.float64 else torch.float32
        shared = len({shape[:1] for shape in self._shapes}) == 1 and any(
            len(shape) > 1 for shape in self._shapes
        )
        self.batch = self._shapes[0][:1] if batched and shared else torch.Size()
        #: How many entries of a sample's vector each tensor takes.
        self.sizes = tuple(
            math.prod(part.shape[len(self.batch) :]) * (1 + part.is_complex()) for part in parts
        )

    def flatten(self, state: Any) -> Tensor:
        parts = _in_order(state, self._skeleton)
        if _describe(parts) != self._shapes:
            raise ValueError(
                f"cell must return the shapes of z0, {[tuple(shape) for shape in self._shapes]}; "
                f"got {_describe(parts)}"
            )
        flat = []
        for part, dtype, size in zip(parts, self._dtypes, self.sizes, strict=True):
            if dtype.is_complex:
                part = torch.view_as_real(part.to(dtype).resolve_conj())
            elif part.is_complex():
                raise TypeError(f"the cell returns {part.dtype} where z0 is real; make z0 complex too")
            flat.append(part.reshape(*self.batch, size))
        return (flat[0] if len(flat) == 1 else torch.cat(flat, -1)).to(self._work)

    def unflatten(self, z: Tensor) -> Any:
        """Copies, so that a cell may work in place."""
        parts = []
        pieces = [z] if len(self.sizes) == 1 else z.split(self.sizes, -1)
        for piece, shape, dtype in zip(pieces, self._shapes, self._dtypes, strict=True):
            if dtype.is_complex:
                parts.append(torch.complex(*piece.reshape(*shape, 2).unbind(-1)).to(dtype))
            else:
                parts.append(piece.reshape(shape).to(dtype, copy=True))
        remaining = iter(parts)
        return map_tensors(lambda _: next(remaining), self._skeleton)


def _in_order(state: Any, like: Any) -> list[Any]:
    """The leaves of ``state``, with each dict's in the order of the one in ``like``."""
    if isinstance(like, dict):
        if not isinstance(state, Mapping) or state.keys() != like.keys():
            found = list(state) if isinstance(state, Mapping) else type(state).__name__
            raise ValueError(f"cell must return the keys of z0, {list(like)}; got {found}")
        return [leaf for key in like for leaf in _in_order(state[key], like[key])]
    if isinstance(like, tuple | list) and isinstance(state, tuple | list) and len(state) == len(like):
        return [leaf for pair in zip(state, like, strict=True) for leaf in _in_order(*pair)]
    return list(leaves(state))


def _describe(parts: list[Any]) -> list[object]:
    return [tuple(part.shape) if isinstance(part, Tensor) else type(part).__name__ for part in parts]
