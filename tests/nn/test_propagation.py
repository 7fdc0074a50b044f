import copy
import gc
import io
import math

import numpy as np
import pytest
import scipy.sparse
import torch
from propagation_reference import dense_propagation, random_inputs
from scipy.sparse.csgraph import breadth_first_order
from torch.utils.checkpoint import checkpoint

import torch_nemo as nemo
from torch_nemo.backends.dissection import backend, fronts
from torch_nemo.backends.native import library, patches

KINDS = [nemo.Propagation2d(n, symmetric) for n in (4, 8) for symmetric in (True, False)]
each_kind = pytest.mark.parametrize("layer", KINDS, ids=lambda layer: layer.extra_repr())
close = torch.testing.assert_close


@pytest.fixture(autouse=True, params=["torch", "native"])
def back_end(request):
    if request.param == "native" and library.kernel is None:
        pytest.skip("the kernel is not built")
    with nemo.backend(request.param):
        yield request.param


def gradients(function, inputs, g):
    inputs = [each.detach().requires_grad_() for each in inputs]
    return torch.autograd.grad(function(*inputs), inputs, g)


@each_kind
@pytest.mark.parametrize(
    "size", [(1, 1), (1, 40), (33, 1), (2, 31), (3, 4), (7, 7), (13, 22), (24, 9)], ids=str
)
def test_values_and_gradients_are_those_of_a_dense_solve(layer, size, back_end):
    inputs = random_inputs(layer, *size)
    solution, exact = layer.solve(*inputs), dense_propagation(layer, *inputs)
    assert solution.converged.all() and solution.error_bound.max() < 1e-9
    assert solution.backend == back_end
    close(solution.x, exact)
    pinned = (inputs[1] == math.inf).expand_as(exact)
    assert torch.equal(solution.x[pinned], inputs[0][pinned])
    g = torch.randn_like(exact)
    close(gradients(layer, inputs, g), gradients(lambda *given: dense_propagation(layer, *given), inputs, g))


@each_kind
def test_patches_that_lack_sides(layer, monkeypatch):
    """Only patches of thousands of pixels do, which no dense solve could check."""
    monkeypatch.setattr(fronts, "LARGE_PIXELS", 20)
    monkeypatch.setattr(patches.NativeFactors, "leaf_pixels", 19)
    inputs = random_inputs(layer, 21, 26)
    close(layer(*inputs), dense_propagation(layer, *inputs))


@each_kind
def test_a_mask_cuts_the_links_and_hides_whatever_is_behind_it(layer):
    values, confidence, weights, source = random_inputs(layer, 9, 14)
    mask = torch.zeros(2, 1, 9, 14, dtype=torch.bool)
    mask[..., :6, :10] = True
    inputs = [each.where(mask, torch.nan) for each in (values, confidence, weights, source)]
    cropped = [each[..., :6, :10] for each in inputs]
    solution = layer.solve(*inputs, mask=mask)
    assert solution.converged.all() and not solution.x[~mask.expand_as(values)].any()
    close(solution.x[..., :6, :10], layer(*cropped))
    found = gradients(lambda *given: layer(*given, mask=mask), inputs, torch.ones_like(values))
    close(
        [each[..., :6, :10] for each in found],
        list(gradients(layer, cropped, torch.ones(2, 2, 6, 10).double())),
    )
    assert not any(each.where(~mask, 0).any() for each in found)


@each_kind
def test_the_pixels_that_reach_nothing_are_those_that_a_search_misses(layer):
    height, width = 37, 50
    weights = (torch.rand(1, len(layer.offsets), height, width) < 2 / layer.neighbours).float()
    known = torch.rand(1, 1, height, width) < 0.005
    heard = scipy.sparse.lil_matrix((height * width + 1,) * 2)
    heard[-1, known.flatten().nonzero()[:, 0].tolist()] = 1
    for k, i, j in weights[0].nonzero().tolist():
        down, right = layer.offsets[k]
        if 0 <= i + down < height and 0 <= j + right < width:
            heard[(i + down) * width + j + right, i * width + j] = 1
    reached = torch.zeros(height * width + 1, dtype=torch.bool)
    reached[breadth_first_order(heard.tocsr(), height * width, not layer.symmetric)[0].copy()] = True
    reached = reached[:-1].view(known.shape)
    inputs = torch.ones(known.shape), known.float(), weights, torch.ones(known.shape)
    with pytest.warns(nemo.ConvergenceWarning, match=f"{(~reached).sum():,} pixels reach no known"):
        solution = layer.solve(*inputs)
        found = gradients(layer, inputs, torch.ones(known.shape))
    assert torch.equal(solution.x > 0, reached) and not solution.converged.any()
    assert not any(each.where(~reached, 0).any() for each in found)


def test_an_unknown_value_may_be_nan_and_a_used_one_spoils_only_its_sample():
    layer = KINDS[0]
    values, confidence, weights, _ = random_inputs(layer, 6, 7, batch=3)
    exact, holes = layer(values, confidence, weights), values.where(confidence > 0, torch.nan)
    weights[:, 0, :, -1] = weights[:, 1, -1] = torch.nan  # These point outside.
    close(layer(holes, confidence, weights), exact)
    found = gradients(layer, (holes, confidence, weights), torch.ones_like(values))
    assert all(each.isfinite().all() for each in found) and not found[1][confidence == 0].any()
    for spoilt, bad in ((0, math.inf), (1, math.nan), (2, math.inf), (2, math.nan)):
        inputs = [each.clone() for each in (values, confidence, weights)]
        inputs[spoilt][1, 0, 0, 0] = bad
        with pytest.warns(nemo.ConvergenceWarning, match="1 of 3 samples are non-finite"):
            solution = layer.solve(*inputs)
        assert solution.converged.tolist() == [True, False, True] and solution.x[1].isnan().all()
        close(solution.x[::2], exact[::2])


@each_kind
@pytest.mark.parametrize("ratio", [1e6, 1e10])
def test_the_bound_is_true_and_small_in_float32_where_weights_are_far_apart(layer, ratio):
    """A constant is the exact answer for any weights, and the hardest for elimination to keep."""
    rows, columns = torch.meshgrid(torch.arange(130), torch.arange(150), indexing="ij")
    is_inside = [
        (rows // 8 == (rows + i) // 8) & (columns // 8 == (columns + j) // 8) for i, j in layer.offsets
    ]
    weights = torch.where(torch.stack(is_inside), ratio**0.5, ratio**-0.5)[None]
    weights *= 1 + torch.rand(weights.shape)
    known = torch.zeros(1, 1, 130, 150, dtype=torch.bool)
    known[..., 3, 4] = True
    solution = layer.solve(torch.full(known.shape, 0.7), known, weights.requires_grad_())
    assert solution.converged.all() and (solution.x - 0.7).abs().max() <= solution.error_bound < 1e-4
    if layer.symmetric or ratio == 1e6:
        solution.x.sum().backward()
        assert solution.backward.converged.all()


@each_kind
def test_float32_gradients_hold_where_weights_are_far_apart(layer):
    values, confidence, weights, _ = random_inputs(layer, 14, 15, dtype=torch.float32)
    inputs, g = (values, confidence, (7 * weights.log().sign()).exp()), torch.randn_like(values)
    exact = gradients(lambda *given: dense_propagation(layer, *given), inputs, g.double())
    for found, expected in zip(gradients(layer, inputs, g), exact, strict=True):
        close(found, expected, rtol=1e-3, atol=1e-5 * expected.abs().max().item())


def test_a_drift_that_float64_cannot_follow_is_flagged():
    weights = torch.tensor([0.0, 1, 2, 0]).view(1, 4, 1, 1).expand(1, 4, 1, 1216)
    known = torch.arange(1216).view(1, 1, 1, -1) == 0
    with pytest.warns(nemo.ConvergenceWarning):
        assert not KINDS[1].solve(known.float(), known, weights).converged.any()


def test_it_is_the_random_walker_of_scikit_image():
    segmentation = pytest.importorskip("skimage.segmentation")
    picture = torch.rand(40, 56).double() + 2 * (torch.arange(56) > 30)
    labels = torch.zeros(40, 56, dtype=torch.int64)
    labels[5, 3], labels[30, 50], labels[20, 25] = 1, 2, 3
    differences = torch.stack([picture.diff(dim=dim, append=picture.narrow(dim, 0, 1)) for dim in (1, 0)])
    weights = (-30 * differences**2 / (10 * picture.std(correction=0))).exp() + 1e-10
    values = torch.nn.functional.one_hot(labels).movedim(2, 0)[1:].double()
    found = nemo.Propagation2d()(values[None], (labels > 0)[None, None], weights[None])[0]
    expected = segmentation.random_walker(picture.numpy(), labels.numpy(), 30, "bf", return_full_prob=True)
    np.testing.assert_allclose(found, expected, atol=1e-7)


@each_kind
def test_derivatives_of_every_order_and_mode(layer):
    values, _, weights, source = random_inputs(layer, 3, 5, batch=1, channels=1)
    inputs = [each.requires_grad_() for each in (values, torch.rand_like(values) + 0.1, weights, source)]
    options = {"fast_mode": True, "check_batched_grad": True}
    assert torch.autograd.gradcheck(layer, inputs, check_forward_ad=True, **options)
    assert torch.autograd.gradgradcheck(layer, inputs, check_fwd_over_rev=True, **options)


def test_torch_func_compile_export_and_checkpoints():
    layer = KINDS[2]
    inputs = random_inputs(layer, 5, 6)
    g = torch.randn_like(inputs[0])
    x, expected = layer(*inputs), gradients(layer, inputs, g)
    close(torch.func.vmap(layer)(*(each[:, None] for each in inputs))[:, 0], x)
    close(torch.func.vjp(layer, *inputs)[1](g), expected)
    close(gradients(lambda *given: checkpoint(layer, *given, use_reentrant=False), inputs, g), expected)
    close(gradients(torch.compile(layer, backend="aot_eager", fullgraph=True), inputs, g), expected)
    file = io.BytesIO()
    torch.export.save(torch.export.export(layer, random_inputs(layer, 5, 6)), file)
    close(torch.export.load(file).module()(*inputs), x)
    with torch.inference_mode():
        close(copy.deepcopy(layer)(*inputs), x)
    assert layer(*(each.to("meta") for each in inputs)).shape == x.shape
    with torch.device("meta"):
        close(gradients(layer, inputs, g), expected)
    assert layer(*(each[:0].requires_grad_() for each in inputs)).shape == (0, 2, 5, 6)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_precision_and_autocast(dtype):
    layer = KINDS[0]
    inputs = [each.to(dtype) for each in random_inputs(layer, 8, 8)]
    solution, exact = layer.solve(*inputs), dense_propagation(layer, *inputs)
    assert (
        solution.x.dtype == dtype
        and ((solution.x - exact).abs().amax((1, 2, 3)) <= solution.error_bound).all()
    )
    with torch.autocast("cpu", dtype):
        close(layer(*inputs), exact.float())


def test_the_gradient_reuses_the_factors_and_then_frees_them(monkeypatch):
    made, System = [], backend.System
    monkeypatch.setattr(backend, "System", lambda *given: made.append(1) or System(*given))
    values, *others = random_inputs(KINDS[0], 8, 8)
    gc.collect()
    before = len(backend._MEMOS)
    solution = KINDS[0].solve(values.requires_grad_(), *others)
    assert len(backend._MEMOS) == before + 1
    solution.x.sum().backward()
    assert len(made) == 1 and len(backend._MEMOS) == before and solution.backward.converged.all()


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"values": torch.ones(3, 4)}, r"values must have shape \(batch, channels, H, W\)"),
        ({"values": torch.ones(()).expand(1, 1, 4000, 4000)}, "may have 8,388,608 pixels"),
        ({"weights": torch.ones(1, 4, 3, 4)}, r"weights must have shape \(1, 2, 3, 4\)"),
        ({"weights": -torch.ones(1, 2, 3, 4)}, "weights must not be negative; got -1"),
        ({"confidence": -torch.ones(1, 1, 3, 4)}, "confidence must not be negative"),
        ({"confidence": torch.ones(1, 1, 3, 4).long()}, "whose 1.0 is soft; got torch.int64"),
        ({"source": torch.ones(1, 2, 3, 4)}, "source must have shape"),
        ({"mask": torch.ones(1, 1, 3, 4)}, "mask must be a boolean"),
    ],
)
def test_bad_input_is_named(change, words):
    inputs = {
        "values": torch.ones(1, 1, 3, 4),
        "confidence": torch.ones(1, 1, 3, 4),
        "weights": torch.ones(1, 2, 3, 4),
    }
    with pytest.raises((ValueError, TypeError), match=words):
        nemo.Propagation2d()(**inputs | change)
