"""Dilation, groups and padding, against dense matrices that torch's own convolutions give."""

import copy
import io

import onnxruntime
import pytest
import torch
from reference import SOLVERS, assert_near, gradients, layer_output, randn, unroll

import torch_nemo as nemo
from torch_nemo import certify, deploy
from torch_nemo.backends.native import library

both_paddings = pytest.mark.parametrize("padding_mode", ["zeros", "circular"])
needs_kernel = pytest.mark.skipif(library.kernel is None, reason="the kernel was not built")
#: The input's size, and the layer's options.
GEOMETRIES = {
    "all": ((6, 7), {"dilation": 2, "groups": 2, "padding": 1, "stride": (1, 2)}),
    "onto the centre": ((2, 3), {"dilation": (2, 3), "groups": 2}),
    "wider than the picture": ((2, 3), {"dilation": (7, 4), "kernel_size": (3, 5)}),
    "depthwise": ((4, 5), {"groups": 4, "padding": "valid"}),
    "pointwise": ((1, 2), {"groups": 4, "kernel_size": 1, "dilation": 3, "padding": (1, 0)}),
    "sequence": ((9,), {"dilation": 3, "groups": 2, "padding": 2}),
    "volume": ((3, 2, 2), {"dilation": (1, 2, 3), "groups": 2, "padding": (0, 2, 3)}),
}
each_geometry = pytest.mark.parametrize("geometry", GEOMETRIES)


def make(geometry, **options):
    """A layer whose constraint binds, and a batch for it."""
    size, shape = GEOMETRIES[geometry]
    layer = getattr(nemo, f"EquilibriumConv{len(size)}d")(4, 4, dtype=torch.float64, **shape, **options)
    layer.raw_A.data.normal_(std=0.5)
    if layer.log_eta is not None:
        layer.log_eta.data.normal_(std=0.5)
    return layer, randn(2, 4, *size)


def matrix(layer, kernel, size):
    return unroll(kernel, size, layer.padding_mode, dilation=layer.dilation, groups=layer.groups)


def check(layer, u):
    inputs = [u.requires_grad_(), *layer.parameters()]
    solution, expected = layer.solve(u), layer_output(layer, u)
    assert_near(solution.x, expected, 1e-6)
    # They are joined, since a depthwise layer's gradient in eta is zero.
    joined = [torch.cat([g.flatten() for g in gradients(x, inputs)]) for x in (solution.x, expected)]
    assert_near(*joined, 1e-7)
    assert ((solution.x - expected).abs().flatten(1).amax(1) <= solution.error_bound).all()
    return solution


@both_paddings
@each_geometry
@pytest.mark.parametrize(
    ("backend", "options"),
    [
        pytest.param("native", {"eta": "learn"}, marks=needs_kernel),
        ("torch", {"eta": torch.tensor([1.0, 3.0, 0.5, 2.0]), "solver": "peaceman_rachford"}),
        ("torch", {"constraint": "diagonal", "eta": "learn", "activation": "tanh"}),
    ],
)
def test_it_is_the_dense_layer_on_the_unrolled_matrix(padding_mode, geometry, backend, options):
    layer, u = make(geometry, padding_mode=padding_mode, gamma=0.8, **options)
    with nemo.backend(backend):
        x = check(layer, u).x
    eta = layer.eta.repeat_interleave(x[0, 0].numel())
    assert nemo.log_norm(matrix(layer, layer.A, x.shape[2:]), eta=eta) <= layer.log_norm() + 1e-14
    assert layer.log_norm() <= 0.8


@pytest.mark.parametrize("solver", SOLVERS)
def test_every_solver_where_taps_wrap_onto_the_centre(solver):
    check(*make("onto the centre", padding_mode="circular", gamma=0.5, solver=solver))


@pytest.mark.parametrize("geometry", ["all", "sequence", "wider than the picture"])
def test_the_fft_inverts_the_matrix(geometry):
    layer, u = make(geometry, padding_mode="circular")
    x, shift = layer(u).detach(), 2 + torch.rand(4, *[1] * (u.dim() - 2), dtype=torch.float64)
    inverse = layer.bind().shifted_inverse(shift, x, layer._memo)
    shifted = shift.expand_as(x[0]).flatten().diag() - matrix(layer, layer.A, x.shape[2:])
    assert_near(inverse.apply(x).flatten(1) @ shifted.T, x.flatten(1), 1e-12)
    assert_near(inverse.apply_transposed(x).flatten(1) @ shifted, x.flatten(1), 1e-12)


def test_each_group_is_projected_as_a_layer_of_its_own():
    eta = randn(4).exp()
    layer, u = make("all", eta=eta, gamma=0.5)
    for rows in (slice(0, 2), slice(2, 4)):
        alone = nemo.EquilibriumConv2d(2, 2, eta=eta[rows], gamma=0.5, dtype=torch.float64)
        alone.raw_A.data.copy_(layer.raw_A[rows])
        assert_near(layer.A[rows], alone.A, 1e-13)
    before = layer(u)
    layer.A = layer.A
    assert_near(layer(u), before, 1e-9)


@both_paddings
@pytest.mark.parametrize("padding", ["same", "valid", 0, 3, (1, 2)])
def test_with_no_recurrence_it_is_conv2d(padding_mode, padding):
    geometry = {"padding": padding, "dilation": (2, 1), "groups": 2, "padding_mode": padding_mode}
    layer, conv = nemo.EquilibriumConv2d(4, 6, 3, **geometry), torch.nn.Conv2d(4, 6, 3, **geometry)
    assert (layer.padding, layer.dilation, layer.groups) == (conv.padding, conv.dilation, conv.groups)
    layer.raw_A.data.zero_()
    conv.load_state_dict({"weight": layer.B, "bias": layer.b})
    u = torch.randn(2, 4, 7, 6)
    assert_near(layer(u), conv(u).relu(), 1e-5)


@both_paddings
@each_geometry
def test_nothing_leaves_the_certificates(padding_mode, geometry):
    layer, u = make(geometry, padding_mode=padding_mode, eta="learn", gamma=0.8)
    with torch.no_grad():
        moved = layer(u + 0.1 * randn(30, *u.shape).sign())
        for method in ("interval", "linear"):
            lower, upper = certify.output_bounds(layer, u - 0.1, u + 0.1, method)
            assert ((lower - 1e-8 <= moved) & (moved <= upper + 1e-8)).all()
            assert_near(certify.output_bounds(layer, u, u, method), [layer_output(layer, u)] * 2, 1e-6)
        assert (moved - layer(u)).abs().max() <= 0.1 * certify.lipschitz_bound(layer, u.shape[1:])


def test_it_is_frozen_and_exported(tmp_path):
    first, u = make("all", padding_mode="circular")
    model, u = torch.nn.Sequential(first, make("wider than the picture")[0]).float(), u.float()
    expected = layer_output(model[1], layer_output(first, u))
    assert_near(deploy.freeze(model)(u), expected, 1e-3)
    deploy.export_onnx(model, u[:1], tmp_path / "model.onnx")
    (output,) = onnxruntime.InferenceSession(tmp_path / "model.onnx").run(["output"], {"input": u.numpy()})
    assert_near(torch.from_numpy(output), expected, 1e-3)
    torch.export.save(torch.export.export(model, (u,)), file := io.BytesIO())
    assert_near(torch.export.load(file).module()(u), expected, 1e-3)


def test_it_is_compiled():
    layer, u = make("all", eta="learn", padding_mode="circular")
    output, expected = torch.compile(layer, backend="aot_eager", fullgraph=True)(u), layer_output(layer, u)
    weights = list(layer.parameters())
    assert_near([output, *gradients(output, weights)], [expected, *gradients(expected, weights)], 1e-6)


@needs_kernel
def test_the_kernel_declines_a_weight_that_is_nearly_all_zeros():
    layer, u = nemo.EquilibriumConv2d(256, 256, dilation=12, groups=256), torch.randn(16, 256, 2, 2)
    assert layer.solve(u).backend == "torch"
    with nemo.backend("native"), pytest.raises(RuntimeError, match=r"of shape \(256, 256, 25, 25\)"):
        layer(u)


def test_a_changed_dilation_is_never_served_from_a_cache():
    for options in ({}, {"solver": "peaceman_rachford"}):
        layer, u = make("onto the centre", padding_mode="circular", **options)
        u = randn(8, *u.shape[1:])
        with torch.no_grad():
            layer(u)
            layer.dilation = (1, 2)
            assert_near(layer(u), layer_output(layer, u), 1e-7)


def test_a_low_gamma_lowers_the_diagonal_of_each_group():
    layer = nemo.EquilibriumConv1d(4, 4, groups=2, gamma=-3)
    lowered = (layer.raw_A < -2).nonzero().tolist()
    assert lowered == [[0, 0, 1], [1, 1, 1], [2, 0, 1], [3, 1, 1]]


@pytest.mark.parametrize(
    ("options", "value", "default"),
    [
        ({"dilation": 2}, r"dilation=\[2, 2\]", r"dilation=\[1, 1\]"),
        ({"groups": 2}, "groups=2", "groups=1"),
        ({"padding": "valid"}, r"padding=\[0, 0\]", "padding='same'"),
    ],
)
def test_a_state_dict_of_another_geometry_is_refused(options, value, default):
    plain, other = nemo.EquilibriumConv2d(4, 4), nemo.EquilibriumConv2d(4, 4, **options)
    for source, target, message in ((other, plain, value), (plain, other, default)):
        with pytest.raises(RuntimeError, match=f"saved with {message} where"):
            target.load_state_dict(source.state_dict())
    copy.deepcopy(other).load_state_dict(other.state_dict())
    nemo.EquilibriumConv2d(4, 4, padding=1).load_state_dict(plain.state_dict())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"groups": 4}, "groups must divide both in_channels, 4, and out_channels, 6; got 4"),
        ({"groups": 0}, "groups must be an integer of at least 1"),
        ({"dilation": (1, 0)}, "dilation must be an integer of at least 1"),
        ({"padding": -1}, "padding must be an integer of at least 0"),
        ({"padding": "full"}, "padding must be 'same', 'valid' or a number"),
        ({"padding": 0, "dilation": (1, 3)}, r"height, width must be at least 3, 7 .* \(4, 5, 5\)"),
    ],
)
def test_bad_geometry_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        nemo.EquilibriumConv2d(4, 6, **options)(torch.ones(4, 5, 5))
