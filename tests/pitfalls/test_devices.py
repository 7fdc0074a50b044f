"""What GPUs do differently, by emulation: products in TF32, and no float64."""

import weakref

import pytest
import torch
from reference import assert_near, gradients, layer_output
from torch import nn
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import torch_nemo as nemo

F32, aten = {"dtype": torch.float32}, torch.ops.aten


class TF32(TorchDispatchMode):
    """Rounds the operands of a product to 10 mantissa bits, whenever PyTorch's flags would let CUDA."""

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        if (
            func.overloadpacket is aten.convolution and torch.backends.cudnn.conv.fp32_precision == "tf32"
        ) or (func.overloadpacket in (aten.mm, aten.addmm) and torch.backends.cuda.matmul.allow_tf32):
            args = [self.rounded(a) if getattr(a, "dtype", None) == torch.float32 else a for a in args]
        return func(*args, **(kwargs or {}))

    @staticmethod
    def rounded(x):
        return ((x.view(torch.int32) + 0x1000) & ~0x1FFF).view(torch.float32)


class NoFloat64(TorchDispatchMode):
    """Takes every tensor to be on a device without float64, but for its copy by `to(device)`, and back."""

    def __init__(self):
        super().__init__()
        self.on_host = weakref.WeakValueDictionary()

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        given = [t for t in tree_leaves((args, kwargs)) if isinstance(t, torch.Tensor)]
        moved = func is aten._to_copy.default and (kwargs or {}).get("device") is not None
        from_host = any(id(t) in self.on_host or t.dtype == torch.float64 for t in given)
        for tensor in (t for t in tree_leaves(result) if isinstance(t, torch.Tensor)):
            if tensor.dtype == torch.float64 and given and not from_host:
                raise TypeError("this device has no float64")
            if given and (from_host != moved):
                self.on_host[id(tensor)] = tensor
        return result


def flags():
    return torch.backends.cudnn.allow_tf32, torch.get_float32_matmul_precision()


@pytest.fixture(params=["high", "medium"])
def coarse_products(request):
    torch.set_float32_matmul_precision(request.param)
    yield flags()
    torch.set_float32_matmul_precision("highest")


def test_solves_run_at_full_precision_and_restore_the_flags(kind, coarse_products):
    layer, u = kind.layer(solver=nemo.Auto(tol=1e-6, on_failure="raise"), **F32), kind.input(3, **F32)
    with TF32():
        solution = layer.solve(u)
        solution.x.sum().backward()
        layer.solver = nemo.Auto(max_iter=1, on_failure="raise")
        with pytest.raises(nemo.ConvergenceError):
            layer(u)
    assert flags() == coarse_products
    assert max(solution.iterations, solution.backward.iterations) < 100
    assert_near(solution.x, layer_output(layer, u), 2e-5)


@pytest.mark.parametrize("scale", [1, 1e3])
def test_a_layer_needs_no_float64(kind, scale):
    layer, u = kind.layer(eta="learn", constraint="diagonal", **F32), kind.input(2, **F32)
    kind.raw(layer).data.mul_(scale)
    inputs = [layer.B, kind.raw(layer)]
    with NoFloat64():
        solution = layer.solve(u)
        found, bound = gradients(solution.x, inputs), solution.error_bound
        assert layer.log_norm(*kind.bound_input(u)).max() <= layer.gamma + 1e-5 * scale
    expected = layer_output(layer, u)
    assert_near([solution.x, *found], [expected, *gradients(expected, inputs)], 1e-2)
    assert ((solution.x - expected).abs().flatten(1).amax(1) <= bound).all()


@pytest.mark.certifiable
def test_certificates_need_no_float64(kind):
    layer, u = kind.layer(eta="learn", **F32), kind.input(4, **F32)
    model = nn.Sequential(layer, nn.Flatten(), nn.Linear(layer(u)[0].numel(), 3))
    labels = model(u).argmax(1)

    def certificates():
        bounds = nemo.certify.output_bounds(model, u, u + 0.01, "linear")
        proved = nemo.certify.certified(model, u, labels, 1e-3, None)
        return [*bounds, nemo.certify.lipschitz_bound(model, u.shape[1:]), proved.float()]

    with NoFloat64():
        found = certificates()
    assert_near(found, certificates(), 1e-4)


@pytest.mark.skipif(not hasattr(torch.Tag, "cudagraph_unsafe"), reason="this torch has no such tag")
def test_the_operators_stay_out_of_cuda_graphs():
    for operator in (torch.ops.torch_nemo.solve, torch.ops.torch_nemo.active_set):
        assert torch.Tag.cudagraph_unsafe in operator.default.tags


def test_a_recurrent_cell_runs_at_full_precision():
    seen, before = set(), torch.backends.cudnn.rnn.fp32_precision

    def cell(z):
        seen.add(torch.backends.cudnn.rnn.fp32_precision)
        return z / 2 + 1

    nemo.fixed_point(cell, torch.zeros(2))
    assert before == torch.backends.cudnn.rnn.fp32_precision == "tf32" and "tf32" not in seen
