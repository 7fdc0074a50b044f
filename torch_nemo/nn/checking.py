"""Check a layer of your own against what automatic differentiation says of its map."""

import copy
import math
from typing import Any

import torch
from torch import Tensor

from torch_nemo.maps import RecurrentMap
from torch_nemo.nn.layer import EquilibriumLayer
from torch_nemo.precision import in_float64

#: A larger map has this many of its rows checked, which are picked at random.
_MOST_ROWS = 1024
#: The relative difference that counts as rounding. A map's constants may have been rounded to float32.
_SLACK = 1e-6


def check_layer(layer: EquilibriumLayer, u: Tensor, **further: Any) -> None:
    """Raise a ``ValueError`` that names the method at fault, if a custom layer would give wrong results.

    A solve trusts what a map says of itself: its transpose, its diagonal and the sizes of its rows. This call
    works each of them out from ``apply`` alone, in float64, and compares. It leaves the layer as it is.

    Args:
        layer: The layer. Its weights should be random, since zeros and symmetries hide faults.
        u: An input that the layer takes. A small one is enough.
        further: The keywords of a call, if the layer takes any.

    >>> import torch_nemo as nemo
    >>> check_layer(nemo.Equilibrium(3, 4), torch.ones(2, 3))
    """
    if not isinstance(layer, EquilibriumLayer):
        raise TypeError(f"layer must be an EquilibriumLayer; got {type(layer).__name__}")
    with torch.no_grad():
        layer._map_and_state(u, further)  # A wrong input gets its usual error.
        layer = copy.deepcopy(layer).to("cpu", torch.float64)
        A, c = layer._map_and_state(in_float64(u).cpu(), further)
    if not c.numel():
        raise ValueError(f"u must hold at least one sample; got the shape {tuple(u.shape)}")
    generator = torch.Generator().manual_seed(0)
    x, w = torch.randn(2, 2, *c.shape[1:], generator=generator, dtype=torch.float64)
    _check_products(A, x, w)
    _check_gradients(A, x, w)
    picked = torch.randperm(x[0].numel(), generator=generator)[:_MOST_ROWS]
    measure = _check_rows(A, layer._eta(), x[:1], picked)
    name, stated = type(layer).__name__, layer.log_norm().item()
    if measure > layer.gamma + _SLACK:
        raise ValueError(f"{name}.bind must keep μ(A) at most gamma, {layer.gamma}; it is {measure:.6g}")
    if measure > stated + _SLACK:
        raise ValueError(
            f"{name}.log_norm() gives {stated:.6g}, but μ(A) is {measure:.6g}. With no input to go by, it "
            f"takes a sample to have the shape of diagonal(). Define {type(A).__name__}.measures."
        )


def _require(holds: bool | Tensor, A: RecurrentMap, method: str, rule: str) -> None:
    if not holds:
        raise ValueError(f"{type(A).__name__}.{method} is wrong: it must {rule}")


def _agree(given: Tensor | None, expected: Tensor) -> bool:
    if given is None or given.shape != expected.shape:
        return False
    return bool((given - expected).abs().max() <= _SLACK * expected.abs().max())


def _transposed_product(A: RecurrentMap, w: Tensor) -> Tensor:
    return torch.func.vjp(A.apply, torch.zeros_like(w))[1](w)[0]


def _check_products(A: RecurrentMap, x: Tensor, w: Tensor) -> None:
    image = A.apply(x)
    _require(image.shape == x.shape, A, "apply", f"keep the shape {tuple(x.shape)}; got {tuple(image.shape)}")
    _require(
        _agree(A.apply(x - 2 * w), image - 2 * A.apply(w)), A, "apply", "be linear, with no constant term"
    )
    _require(_agree(A.apply(x[:1]), image[:1]), A, "apply", "treat each sample by itself")
    pulled = _transposed_product(A, w)
    _require(_agree(A.apply_transposed(w), pulled), A, "apply_transposed", "be the transpose of apply")
    for transposed, expected in ((False, image + w), (True, _transposed_product(A, x) + w)):
        affine, arrange = A.products(x, transposed)
        _require(_agree(affine(arrange(x), arrange(w)), expected), A, "products", "agree with apply")


def _check_gradients(A: RecurrentMap, x: Tensor, w: Tensor) -> None:
    needed = [tensor.is_floating_point() for tensor in A.tensors()]
    if any(needed):
        pairs = zip(A.gradients(w, x, needed), RecurrentMap.gradients(A, w, x, needed), strict=True)
        agree = all(expected is None or _agree(given, expected) for given, expected in pairs)
        _require(agree, A, "gradients", "be those of ⟨w, Ax⟩")


def _check_rows(A: RecurrentMap, eta: Tensor | None, like: Tensor, picked: Tensor) -> float:
    """Compare what the map states with its true rows. Returns their largest measure."""
    diagonal = A.diagonal()
    fits = diagonal.dim() == like.dim() - 1 and all(
        size in (1, full) for size, full in zip(diagonal.shape, like.shape[1:], strict=False)
    )
    _require(fits, A, "diagonal", f"have a sample's dimensions, and broadcast to {tuple(like.shape[1:])}")

    def flat(values: Tensor | None) -> Tensor:
        return (like.new_ones(()) if values is None else values).expand_as(like).flatten()

    weights, largest = flat(A.norm_weights(eta, like)), -math.inf
    stated_diagonal, stated_measures = flat(diagonal), flat(A.measures(eta, like))
    for units in picked.split(max(1, 2**20 // like.numel())):
        ones = torch.nn.functional.one_hot(units, like.numel()).to(like).view(-1, *like.shape[1:])
        rows, bounds = (_transposed_product(each, ones).flatten(1) for each in (A, A.absolute()))
        own, slack = rows.gather(1, units[:, None])[:, 0], _SLACK * rows.abs().sum(1)
        _require(((stated_diagonal[units] - own).abs() <= slack).all(), A, "diagonal", "be that of apply")
        covered = (bounds >= rows.abs() - slack[:, None]).all()
        _require(covered, A, "absolute", "be at least |A| in each entry. Define it if apply subtracts")
        measures = rows.abs() @ weights / weights[units] - own.abs() + own
        rule = "be at least each row's diagonal entry plus the absolute values of its others"
        _require((stated_measures[units] >= measures - slack).all(), A, "measures", rule)
        largest = max(largest, measures.max().item())
    return largest
