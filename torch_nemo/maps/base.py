"""What solvers, derivatives and error bounds ask of a map, with a general answer for nearly all of it."""

import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from torch_nemo.memo import Memo
from torch_nemo.norms import Contraction
from torch_nemo.precision import widest_dtype
from torch_nemo.registry import Registered, Slot, attributes
from torch_nemo.samples import Samples

Kind = TypeVar("Kind", bound="RecurrentMap")


class Products(NamedTuple):
    """A map made ready for the steps of one solve. Nothing here need be differentiable."""

    #: ``(x, c) ↦ Ax + c``, as a new tensor.
    affine: Callable[[Tensor, Tensor], Tensor]
    #: Puts a state in the memory layout in which that is fastest.
    arrange: Callable[[Tensor], Tensor]


class RecurrentMap(Registered):
    """The ``x ↦ Ax`` of a layer, on batches ``(batch, *)``, for an ``A`` that is built from some tensors.

    A subclass is a dataclass whose fields are those tensors and any plain settings. It defines
    :meth:`apply`, :meth:`apply_transposed` and :meth:`diagonal` in differentiable torch operations. If
    ``A`` is not a sum of products of its tensors' entries, it defines :meth:`absolute` too.
    ``A`` may differ from sample to sample.

    >>> @dataclass
    ... class Scaling(RecurrentMap):
    ...     d: Tensor
    ...     def apply(self, x):
    ...         return self.d * x
    ...     def apply_transposed(self, w):
    ...         return self.d * w
    ...     def diagonal(self):
    ...         return self.d
    >>> Scaling(torch.tensor([0.5, -2.0])).apply(torch.ones(1, 2))
    tensor([[ 0.5000, -2.0000]])
    """

    made_for_a_call = True
    #: Whether :meth:`apply` is linear.
    linear = True

    def apply(self, x: Tensor) -> Tensor:
        """``Ax`` for each sample: ``(batch, *) -> (batch, *)``."""
        raise NotImplementedError(f"{type(self).__name__} must define apply")

    def apply_transposed(self, w: Tensor) -> Tensor:
        """``Aᵀw`` for each sample: ``(batch, *) -> (batch, *)``."""
        raise NotImplementedError(f"{type(self).__name__} must define apply_transposed")

    def diagonal(self) -> Tensor:
        """The diagonal of ``A``, with the dimensions of a sample or of the batch, to which it broadcasts."""
        raise NotImplementedError(f"{type(self).__name__} must define diagonal")

    def absolute(self) -> "RecurrentMap":
        """A map whose entries are at least those of ``|A|``: by default, this one with absolute tensors."""
        return self.converted(lambda tensor: tensor.abs() if tensor.is_floating_point() else tensor)

    # Taking a map apart, so that autograd and compiled graphs see its tensors.

    def tensors(self) -> list[Tensor]:
        """The map's tensors, in the order of its fields."""
        found: list[Tensor] = []
        for _, value in attributes(self):
            if isinstance(value, RecurrentMap):
                found += value.tensors()
            elif isinstance(value, Tensor):
                found.append(value)
        return found

    def with_tensors(self: Kind, tensors: Iterable[Any]) -> Kind:
        """The same kind of map, with these in the places of its tensors."""
        remaining: Iterator[Any] = iter(tensors)
        fields = {}
        for name, value in attributes(self):
            if isinstance(value, RecurrentMap):
                value = value.with_tensors(remaining)
            elif value is Slot or isinstance(value, Tensor):
                value = next(remaining)
            fields[name] = value
        return type(self)(**fields)

    def converted(self: Kind, convert: Callable[[Tensor], Any]) -> Kind:
        return self.with_tensors([convert(tensor) for tensor in self.tensors()])

    def skeleton(self: Kind) -> Kind:
        """The map without its tensors, for :meth:`with_tensors` to fill in."""
        return self.with_tensors(itertools.repeat(Slot))

    def to(self: Kind, dtype: torch.dtype) -> Kind:
        """The map with its floating-point tensors in ``dtype``."""
        for tensor in self.tensors():
            if tensor.dtype != dtype and tensor.is_floating_point():
                return self.converted(lambda each: each.to(dtype) if each.is_floating_point() else each)
        return self

    # For the solve.

    def samples(self, like: Tensor) -> Samples:
        """How a state like ``like`` is divided into samples."""
        return Samples(like.dim() - 1)

    def arrange(self, x: Tensor) -> Tensor:
        """``x`` in the memory layout that a solve's results have."""
        return x.contiguous()

    def products(self, like: Tensor, transposed: bool = False) -> Products:
        """The fastest way to multiply states like ``like`` by ``A``, or by ``Aᵀ``."""
        apply = self.apply_transposed if transposed else self.apply
        return Products(lambda x, c: apply(x) + c, self.arrange)

    def shifted_inverse(self, shift: Tensor | float, like: Tensor, memo: Memo) -> "RecurrentMap | None":
        """``([shift] − A)⁻¹``, if that has a closed form."""
        return None

    # For the stopping rule and the error bound.

    def norm_weights(self, eta: Tensor | None, like: Tensor) -> Tensor | None:
        """The weights of the norm in which the map contracts, shaped to broadcast over ``like``."""
        return eta

    def measures(self, eta: Tensor | None, like: Tensor) -> Tensor:
        """Upper bounds on ``d_i + r_i``, in the widest dtype, that broadcast to ``like``. See ``norms``."""
        dtype = widest_dtype(like)
        wide = self.to(dtype)
        d = wide.diagonal()
        ones = like.new_ones(like.shape, dtype=dtype)
        weights = wide.norm_weights(None if eta is None else eta.to(dtype), ones)
        weights = ones if weights is None else ones * weights
        return wide.absolute().apply(weights) / weights - d.abs() + d

    def magnitude(self, like: Tensor, transposed: bool = False) -> Tensor:
        """The row sums of ``|A|``, or of ``|Aᵀ|``. They set the rounding error of a product."""
        apply = self.absolute().apply_transposed if transposed else self.absolute().apply
        return apply(like.new_ones(like.shape))

    def terms(self, like: Tensor) -> int:
        """An upper bound on the roundings in one entry of a product.

        A sum runs over one sample's part of a tensor, or over a dimension that only looks like the batch.
        """
        batch = max(len(like), 1)
        return sum(
            max(tensor.numel() // batch, batch) if tensor.shape[:1] == (batch,) else tensor.numel()
            for tensor in self.tensors()
        )

    def contraction(self, eta: Tensor | None, like: Tensor) -> Contraction:
        """Weights under which ``μ(A) < 1``, for a map that no constraint vouches for. Raises without any."""
        mu = self.samples(like).largest(self.measures(eta, like).expand_as(like))
        if (mu >= 1).any():
            first, *others = (mu >= 1).nonzero()[:, 0].tolist()
            raise ValueError(
                f"{type(self).__name__} is not well posed for sample {first}"
                f"{f' and {len(others)} more' if others else ''}: μ(A) must be below 1, and its absolute() "
                f"bounds it only by {mu[first].item():.6g}. Constrain the tensors that the layer binds."
            )
        return Contraction(eta, mu.nan_to_num(0))  # A sample that holds NaN fails in any case.

    # For derivatives. All of this is differentiable.

    def linearised(self, x: Tensor) -> "RecurrentMap":
        """The Jacobian of :meth:`apply` at ``x``. Only a map that is not linear differs from it."""
        return self

    def transposed(self) -> "RecurrentMap":
        return Transposed(self)

    def gradients(self, w: Tensor, x: Tensor, needed: Sequence[bool]) -> list[Tensor | None]:
        """The gradient of ``⟨w, Ax⟩`` in each of the tensors for which it is ``needed``."""
        tensors = self.tensors()

        def product(*varied: Tensor) -> Tensor:
            new = iter(varied)
            chosen = [next(new) if need else old for old, need in zip(tensors, needed, strict=True)]
            return self.with_tensors(chosen).apply(x)

        varied = [tensor for tensor, need in zip(tensors, needed, strict=True) if need]
        found = iter(torch.func.vjp(product, *varied)[1](w))
        return [next(found) if need else None for need in needed]

    def tangent(self, x: Tensor, tangents: Sequence[Tensor | None]) -> Tensor:
        """How ``Ax`` moves as the tensors move by ``tangents``: the transpose of :meth:`gradients`."""
        needed = [tangent is not None for tangent in tangents]

        def gradients(w: Tensor) -> list[Tensor]:
            return [gradient for gradient in self.gradients(w, x, needed) if gradient is not None]

        pull_back = torch.func.vjp(gradients, torch.zeros_like(x))[1]
        return pull_back([tangent for tangent in tangents if tangent is not None])[0]


@dataclass(eq=False)
class Transposed(RecurrentMap):
    """``Aᵀ``, the map of an adjoint problem. It contracts in the dual norm, ``Σ η_i |w_i|``."""

    original: RecurrentMap

    def apply(self, x: Tensor) -> Tensor:
        return self.original.apply_transposed(x)

    def apply_transposed(self, w: Tensor) -> Tensor:
        return self.original.apply(w)

    def diagonal(self) -> Tensor:
        return self.original.diagonal()

    def absolute(self) -> RecurrentMap:
        return Transposed(self.original.absolute())

    def samples(self, like: Tensor) -> Samples:
        return self.original.samples(like)

    def arrange(self, x: Tensor) -> Tensor:
        return self.original.arrange(x)

    def products(self, like: Tensor, transposed: bool = False) -> Products:
        return self.original.products(like, not transposed)

    def shifted_inverse(self, shift: Tensor | float, like: Tensor, memo: Memo) -> RecurrentMap | None:
        inverse = self.original.shifted_inverse(shift, like, memo)
        return None if inverse is None else Transposed(inverse)

    def norm_weights(self, eta: Tensor | None, like: Tensor) -> Tensor | None:
        weights = self.original.norm_weights(eta, like)
        return None if weights is None else weights.reciprocal()

    def measures(self, eta: Tensor | None, like: Tensor) -> Tensor:
        return self.original.measures(eta, like)

    def magnitude(self, like: Tensor, transposed: bool = False) -> Tensor:
        return self.original.magnitude(like, not transposed)

    def terms(self, like: Tensor) -> int:
        return self.original.terms(like)

    def contraction(self, eta: Tensor | None, like: Tensor) -> Contraction:
        return self.original.contraction(eta, like)

    def transposed(self) -> RecurrentMap:
        return self.original

    def gradients(self, w: Tensor, x: Tensor, needed: Sequence[bool]) -> list[Tensor | None]:
        return self.original.gradients(x, w, needed)
