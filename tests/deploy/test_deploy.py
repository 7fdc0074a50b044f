"""Frozen models and their ONNX files, against the eager model."""

import math
import subprocess
import sys

import numpy as np
import onnxruntime
import pytest
import torch
from reference import ACTIVATIONS, assert_near, layer_output
from torch import nn

import torch_nemo as nemo
from torch_nemo.deploy import export_onnx, freeze


@pytest.mark.parametrize("activation", ACTIVATIONS)
@pytest.mark.parametrize("options", [{}, {"constraint": "diagonal", "eta": "learn", "bias": False}])
def test_a_frozen_layer_matches_the_reference_and_ignores_later_changes(activation, options):
    layer, u = nemo.Equilibrium(3, 6, activation=activation, **options), torch.randn(4, 2, 3)
    layer.raw_A.data.normal_()
    frozen, expected = freeze(layer), layer_output(layer, u)
    layer.raw_A.data.zero_()
    assert_near(frozen(u), expected, 1e-3)
    assert not list(frozen.parameters()) and frozen(u[:0]).shape == (0, 2, 6)


def test_a_failed_sample_is_nan_and_flagged():
    frozen, u = (
        freeze(nn.Sequential(nemo.Equilibrium(2, 3, activation="tanh"), nn.Sigmoid())),
        torch.ones(3, 2),
    )
    u[1, 0] = math.inf
    with pytest.warns(nemo.ConvergenceWarning, match="1 of 3"):
        assert frozen(u).isnan().all(1).tolist() == [False, True, False]


def test_what_cannot_be_frozen_says_so():
    for layer in (nemo.EquilibriumGraphConv(2, 2), nemo.DeepEquilibrium(torch.mul)):
        with pytest.raises(TypeError, match=f"cannot freeze 0 .{type(layer).__name__}"):
            freeze(nn.Sequential(layer))
    layer = nemo.Equilibrium(2, 4)
    layer.raw_A.data.mul_(1e6)
    with pytest.raises(ValueError, match=r"too large for torch\.float32"):
        freeze(layer)


def test_the_onnx_file_takes_the_steps_that_each_input_needs_without_torch(tmp_path):
    slow = nemo.Equilibrium(6, 5, gamma=0.99)
    slow.raw_A.data.abs_().add_(0.1), slow.B.data.abs_(), slow.b.data.fill_(-0.1)
    model = nn.Sequential(
        nemo.EquilibriumConv2d(1, 2, stride=2, padding_mode="circular", activation=nn.LeakyReLU(0.1)),
        nn.Flatten(2),
        nemo.EquilibriumConv1d(2, 1, activation="tanh", bias=False),
        nn.Flatten(),
        nn.Dropout(),
        slow,
        nn.Linear(5, 3),
    )
    export_onnx(model, torch.zeros(1, 1, 4, 6), tmp_path / "model.onnx", {"note": "é"})
    u = 5 * torch.randn(40, 1, 4, 6)
    slow.solver = "forward_backward"
    expected = model.eval()(u).detach()
    assert slow.last_forward.iterations > 100
    u[0, 0, 0, 0] = math.nan
    np.save(tmp_path / "u.npy", u.numpy())
    script = """
import sys
sys.modules["torch"] = sys.modules["torch_nemo"] = None
import numpy, onnxruntime
session, u = onnxruntime.InferenceSession("model.onnx"), numpy.load("u.npy")
numpy.savez("out.npz", *session.run(None, {"input": u}), session.run(["output"], {"input": u[-1:]})[0])
"""
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)
    output, converged, single = map(torch.from_numpy, np.load(tmp_path / "out.npz").values())
    assert converged.tolist() == [False] + [True] * 39 and output[0].isnan().all()
    assert_near([output[1:], single], [expected[1:], expected[-1:]], 0.02)
    metadata = onnxruntime.InferenceSession(tmp_path / "model.onnx").get_modelmeta().custom_metadata_map
    assert (
        metadata["note"] == "é" and nemo.__file__[:-12].encode() not in (tmp_path / "model.onnx").read_bytes()
    )


def test_a_frozen_layer_solves_units_that_eta_marks_as_small():
    A, B = torch.tensor([[0, 0, 0], [0, 0, 0.9], [0, 0.9, 0]]), torch.tensor([[1e6], [1], [1]])
    layer = nemo.Equilibrium.from_weights(A, B, eta=B[:, 0])
    assert torch.allclose(freeze(layer)(torch.ones(1, 1)), torch.tensor([1e6, 10, 10]), rtol=2e-3)


def test_a_frozen_layer_refuses_integers():
    with pytest.raises(TypeError, match="floating"):
        freeze(nemo.Equilibrium(3, 4))(torch.tensor([[1, 2, 3]]))


def test_a_frozen_layer_flags_an_output_that_overflows():
    frozen = freeze(nemo.Equilibrium.from_weights(torch.tensor([[0.9]]), torch.ones(1, 1)).half())
    assert frozen.with_status(torch.tensor([[1e4], [1]]).half())[1].tolist() == [False, True]


def test_an_overridden_injection_is_honoured_and_a_replaced_method_is_refused():
    class Doubling(nemo.Equilibrium):
        def inject(self, u):
            return super().inject(2 * u)

    layer, u = Doubling(3, 4), torch.randn(5, 3)
    frozen, expected = freeze(layer), layer_output(layer, 2 * u)
    layer.B.data.zero_()
    assert_near(frozen(u), expected, 1e-3)
    for method in ("forward", "inject"):
        layer = nemo.Equilibrium(3, 4)
        setattr(layer, method, lambda u: u)
        with pytest.raises(ValueError, match=f"its method {method} was replaced"):
            freeze(layer)


def test_a_frozen_sample_does_not_depend_on_the_others():
    layer = nemo.Equilibrium.from_weights(
        torch.tensor([[0, 0.99], [0.99, 0]]), torch.eye(2), activation="tanh"
    )
    frozen, u = freeze(layer, tol=1e-3), torch.tensor([[1.0, 2.0], [1e-3, 1e-3]])
    assert_near(frozen(u)[:1], frozen(u[:1]), 1e-7)


def test_onnx_activations_converge_where_their_values_are_small(tmp_path):
    class Side(nn.Module):
        def __init__(self):
            super().__init__()
            names = ("elu", "tanh", "sigmoid", "softplus")
            self.layers = nn.ModuleList(nemo.Equilibrium(3, 4, activation=name) for name in names)
            for layer, bias in zip(self.layers, (0, 0, -9, -12), strict=True):
                layer.b.data.fill_(bias)

        def forward(self, u):
            return torch.stack([layer(u) for layer in self.layers], 1)

    model, u = Side(), torch.randn(300, 3) * torch.logspace(-6, 1, 300)[:, None]
    export_onnx(model, u, tmp_path / "model.onnx")
    output, converged = onnxruntime.InferenceSession(tmp_path / "model.onnx").run(None, {"input": u.numpy()})
    expected = torch.stack([layer_output(layer, u) for layer in model.layers], 1)
    errors = (torch.from_numpy(output) - expected).abs().amax(-1) / expected.abs().amax(-1)
    assert converged.all() and errors.max() < 1e-3


def test_float64_loads_or_says_why_not(tmp_path):
    layer, u = nemo.Equilibrium(3, 4, gamma=0.99999, activation="softplus"), torch.randn(5, 3)
    export_onnx(layer, u, tmp_path / "dense.onnx")
    output = onnxruntime.InferenceSession(tmp_path / "dense.onnx").run(None, {"input": u.numpy()})[0]
    assert_near(torch.from_numpy(output), layer_output(layer, u), 1e-5)
    with pytest.warns(UserWarning, match="onnxruntime cannot load .* float64"):
        export_onnx(nemo.EquilibriumConv1d(1, 2).double(), torch.zeros(1, 1, 4).double(), tmp_path / "c.onnx")


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_a_frozen_layer_solves_in_float32_whenever_it_was_narrowed(dtype):
    layer = nemo.Equilibrium(3, 6, eta="learn", dtype=dtype)
    u = torch.randn(5, 3).to(dtype)
    for frozen in (freeze(layer), freeze(layer).to(dtype)):
        assert_near(frozen(u), layer_output(layer, u), torch.finfo(dtype).eps)
