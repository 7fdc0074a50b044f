"""Check a layer of your own against what automatic differentiation says of its map."""

import copy
import math
from typing import Any

import torch
from torch import Tensor

from torch_nemo.maps import RecurrentMap
from torch_nemo.maps.convolution import Convolution
from torch_nemo.maps.graph import Graph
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
        like = layer._map_and_state(u, further)[1]  # A wrong input gets its usual error.
        if len(like) == 1 and not further:  # It takes two samples to see that they are kept apart.
            u = layer._batch(u)[1].repeat_interleave(2, 0)
        layer = copy.deepcopy(layer).cpu().double()  # MPS cannot do both in one step.
        u = _in_float64(u)
        further = {name: _in_float64(value) for name, value in further.items()}
        A, like = layer._map_and_state(u, further)
    if not like.numel():
        raise ValueError(f"u must hold at least one sample; got the shape {tuple(u.shape)}")
    generator = torch.Generator().manual_seed(0)
    x, w = torch.randn(2, *like.shape, generator=generator, dtype=torch.float64, device="cpu")
    # The nodes of a graph are one sample, in which a node with a loop is its own neighbour.
    is_graph = isinstance(A, Graph)
    _check_products(A.linearised(x), x, w, independent=not is_graph)
    _check_gradients(A, x, w)
    rows = x.numel() if is_graph else x[0].numel()
    units = torch.randperm(rows, generator=generator, device="cpu")[:_MOST_ROWS]
    measure = _check_rows(A.linearised(x), layer._eta(), x, units, is_graph)
    name = type(layer).__name__
    if measure > layer.gamma + _SLACK:
        raise ValueError(f"{name}.bind must keep μ(A) at most gamma, {layer.gamma}; it is {measure:.6g}")
    if not (further or layer._binds_input) and measure > (stated := layer.log_norm().max().item()) + _SLACK:
        raise ValueError(
            f"{name}.log_norm() gives {stated:.6g}, but μ(A) is {measure:.6g}. With no input to go by, it "
            f"takes a sample to have the shape of diagonal(). Define {type(A).__name__}.measures."
        )


def _in_float64(value: Any) -> Any:
    return in_float64(value).cpu() if isinstance(value, Tensor) else value


def _require(holds: bool | Tensor, A: RecurrentMap, method: str, rule: str) -> None:
    if not holds:
        raise ValueError(f"{type(A).__name__}.{method} is wrong: it must {rule}")


def _agree(given: Tensor | None, expected: Tensor) -> bool:
    if given is None or given.shape != expected.shape:
        return False
    return bool((given - expected).abs().max() <= _SLACK * expected.abs().max())


def _transposed_product(A: RecurrentMap, w: Tensor) -> Tensor:
    return torch.func.vjp(A.apply, torch.zeros_like(w))[1](w)[0]


def _check_products(A: RecurrentMap, x: Tensor, w: Tensor, independent: bool) -> None:
    image = A.apply(x)
    _require(image.shape == x.shape, A, "apply", f"keep the shape {tuple(x.shape)}; got {tuple(image.shape)}")
    _require(
        _agree(A.apply(x - 2 * w), image - 2 * A.apply(w)), A, "apply", "be linear, with no constant term"
    )
    if independent:
        _check_independence(A, x, w)
    pulled = _transposed_product(A, w)
    _require(_agree(A.apply_transposed(w), pulled), A, "apply_transposed", "be the transpose of apply")
    for transposed, expected in ((False, image + w), (True, _transposed_product(A, x) + w)):
        affine, arrange = A.products(x, transposed)
        _require(_agree(affine(arrange(x), arrange(w)), expected), A, "products", "agree with apply")


def _check_independence(A: RecurrentMap, x: Tensor, w: Tensor) -> None:
    for kept in (0, -1):
        others_changed = w.clone()
        others_changed[kept] = x[kept]
        _require(
            _agree(A.apply(others_changed)[kept], A.apply(x)[kept]), A, "apply", "treat each sample by itself"
        )


def _check_gradients(A: RecurrentMap, x: Tensor, w: Tensor) -> None:
    needed = [tensor.is_floating_point() for tensor in A.tensors()]
    if any(needed):
        pairs = zip(A.gradients(w, x, needed), RecurrentMap.gradients(A, w, x, needed), strict=True)
        agree = all(expected is None or _agree(given, expected) for given, expected in pairs)
        _require(agree, A, "gradients", "be those of ⟨w, Ax⟩")


def _check_rows(A: RecurrentMap, eta: Tensor | None, like: Tensor, units: Tensor, is_graph: bool) -> float:
    """Compare what the map states with these true rows of each sample. Returns their largest measure."""
    diagonal = A.diagonal()
    sizes = zip(reversed(diagonal.shape), reversed(like.shape), strict=False)
    fits = like.dim() - diagonal.dim() in (0, 1) and all(size in (1, full) for size, full in sizes)
    rule = f"have the dimensions of a sample or of the batch, and broadcast to {tuple(like.shape)}"
    _require(fits, A, "diagonal", rule)

    def flat(values: Tensor | None) -> Tensor:
        values = like.new_ones(()) if values is None else values
        return values.expand_as(like).reshape(1 if is_graph else len(like), -1)

    weights = flat(A.norm_weights(eta, like))
    stated_diagonal = flat(diagonal)
    stated_measures = flat(A.measures(eta, like))
    pull_back, pull_back_bound = (torch.func.vjp(each.apply, like)[1] for each in (A, A.absolute()))
    # A node may have a loop, and on a short circular signal an outer tap may wrap onto the centre.
    may_be_own_neighbour = is_graph or (type(A) is Convolution and A.circular)
    largest = -math.inf
    for unit in units.tolist():
        one_hot = torch.zeros_like(weights)
        one_hot[:, unit] = 1
        one_hot = one_hot.reshape(like.shape)
        row = flat(pull_back(one_hot)[0])
        d = stated_diagonal[:, unit]
        slack = _SLACK * row.abs().sum(1)
        if not may_be_own_neighbour:
            _require(((d - row[:, unit]).abs() <= slack).all(), A, "diagonal", "be that of apply")
            covered = (flat(pull_back_bound(one_hot)[0]) >= row.abs() - slack[:, None]).all()
            _require(covered, A, "absolute", "be at least |A| in each entry. Define it if apply subtracts")
        others = row - d[:, None] * flat(one_hot)
        measures = d + (others.abs() * weights).sum(1) / weights[:, unit]
        rule = "be at least each row's diagonal entry plus the absolute values of its others"
        _require((stated_measures[:, unit] >= measures - slack).all(), A, "measures", rule)
        largest = max(largest, measures.max().item())
    return largest
