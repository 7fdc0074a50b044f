import pytest
import torch
from reference import ACTIVATIONS, assert_near, gradients, layer_output, randn, unroll

import torch_nemo as nemo

both_paddings = pytest.mark.parametrize("padding_mode", ["zeros", "circular"])


def make(*args, **options):
    layer = nemo.EquilibriumConv2d(2, 3, *args, dtype=torch.float64, **options)
    layer.raw_A.data.normal_(std=0.4)
    return layer


def check(layer, u):
    inputs = [u.requires_grad_(), *layer.parameters()]
    solution, expected = layer.solve(u), layer_output(layer, u)
    assert_near([solution.x, *gradients(solution.x, inputs)], [expected, *gradients(expected, inputs)], 1e-7)
    assert ((solution.x - expected).abs().flatten(1).amax(1) <= solution.error_bound).all()
    return solution.x


@both_paddings
@pytest.mark.parametrize("solver", ["auto", "peaceman_rachford", nemo.DouglasRachford("uniform"), "cayley"])
@pytest.mark.parametrize(
    ("size", "kernel_size", "stride"),
    [
        ((4, 5), 3, 1),
        ((5, 6), 3, 2),
        ((1, 1), 3, 1),
        ((2, 1), 5, 1),
        ((3, 2), 7, 1),
        ((4, 4), 1, 3),
        ((3, 4), (1, 5), (2, 1)),
    ],
)
def test_it_is_the_dense_layer_on_the_unrolled_matrix(padding_mode, solver, size, kernel_size, stride):
    layer = make(kernel_size, stride, padding_mode=padding_mode, solver=solver, eta=randn(3).exp(), gamma=0.9)
    x = check(layer, randn(2, 2, *size))
    eta = layer.eta.repeat_interleave(x[0, 0].numel())
    assert nemo.log_norm(unroll(layer.A, x.shape[2:], padding_mode), eta=eta) <= 0.9 + 1e-14


@both_paddings
@pytest.mark.parametrize("activation", ACTIVATIONS)
def test_every_activation(padding_mode, activation):
    check(make(padding_mode=padding_mode, activation=activation, bias=False, gamma=-0.5), randn(2, 2, 3, 3))


def test_the_constraint_is_the_projection_of_a_full_row():
    layer = make(padding_mode="circular", gamma=0.5, eta=randn(3).exp())
    raw, A = (unroll(kernel, (3, 3), "circular") for kernel in (layer.raw_A, layer.A))
    assert_near(A, nemo.project(raw, 0.5, layer.eta.repeat_interleave(9)), 1e-13)


@both_paddings
def test_with_no_recurrence_it_is_conv2d(padding_mode):
    layer, u = make(5, 2, padding_mode=padding_mode), randn(2, 9, 8)
    layer.raw_A.data.zero_()
    conv = torch.nn.Conv2d(2, 3, 5, 2, 2, padding_mode=padding_mode)
    conv.weight, conv.bias = layer.B, layer.b
    assert_near(layer(u), conv(u).relu(), 1e-13)


@both_paddings
def test_the_output_keeps_the_inputs_memory_format(padding_mode):
    layer, u = make(padding_mode=padding_mode), randn(2, 2, 4, 5)
    assert check(layer, u.clone()).is_contiguous()
    layer.to(memory_format=torch.channels_last)
    x = check(layer, u.contiguous(memory_format=torch.channels_last))
    assert x.is_contiguous(memory_format=torch.channels_last)


def test_one_layer_takes_any_image_size_with_the_fft():
    layer = make(padding_mode="circular", solver="peaceman_rachford")
    for size in ((4, 4), (3, 5), (4, 4)):
        check(layer, randn(1, 2, *size))
    assert layer.solve(randn(1, 2, 150, 150)).converged  # its dense matrix would take 36 GB


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"kernel_size": 4}, "kernel_size must be odd; got 4"),
        ({"stride": 0}, "stride must be an integer of at least 1"),
        ({"padding_mode": "reflect"}, "padding_mode must be one of 'zeros', 'circular'"),
    ],
)
def test_bad_geometry_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        make(**options)


@both_paddings
@pytest.mark.parametrize("solver", ["auto", "peaceman_rachford"])
@pytest.mark.parametrize(
    ("kind", "size", "kernel_size", "stride"),
    [
        (nemo.EquilibriumConv1d, (7,), 5, 2),
        (nemo.EquilibriumConv1d, (2,), 7, 1),
        (nemo.EquilibriumConv3d, (3, 2, 4), (3, 1, 5), (1, 1, 2)),
    ],
)
def test_sequences_and_volumes_match_their_matrices_and_are_certified(
    padding_mode, solver, kind, size, kernel_size, stride
):
    layer = kind(2, 2, kernel_size, stride, padding_mode=padding_mode, solver=solver, dtype=torch.float64)
    u = randn(2, 2, *size)
    check(layer, u)
    moved = u + 0.1 * randn(20, *u.shape).sign()
    with torch.no_grad():
        for method in ("interval", "linear"):
            lower, upper = nemo.certify.output_bounds(layer, u - 0.1, u + 0.1, method)
            assert ((lower - 1e-8 <= layer(moved)) & (layer(moved) <= upper + 1e-8)).all()
        assert (layer(moved) - layer(u)).abs().max() <= 0.1 * nemo.certify.lipschitz_bound(layer, u.shape[1:])
