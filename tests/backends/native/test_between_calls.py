"""What a native call keeps, puts off or shares must never show in a result."""

import copy
import dataclasses
import pickle

import pytest
import torch
from reference import assert_near

import torch_nemo as nemo
from torch_nemo.backends.native import library

pytestmark = pytest.mark.skipif(library.kernel is None, reason="the kernel was not built")
TIGHT = nemo.Auto(tol=1e-6)


def by_a_copy_in_the_loop(layer, u):
    with nemo.backend("torch"):
        return copy.deepcopy(layer)(u)


@torch.no_grad()
def test_inference_reuses_the_sparse_form_until_a_weight_changes(monkeypatch):
    reused, solve = [], library.kernel.solve

    def watched(*args, **job):
        reused.append(job["kept_rows"] is not None)
        return solve(*args, **job)

    monkeypatch.setattr(library.kernel, "solve", watched)
    layer, u = nemo.Equilibrium(5, 70, activation="tanh", solver=TIGHT, eta="learn"), torch.randn(3, 5)
    edits = [
        lambda: layer.raw_A.data[-1, -2].fill_(3.0),
        lambda: layer.log_eta.data.normal_(std=0.3),
        lambda: setattr(layer, "gamma", 0.2),
        lambda: setattr(layer.raw_A, "data", layer.raw_A.data.T),
    ]
    for edit in edits:
        edit()
        expected = by_a_copy_in_the_loop(layer, u)
        assert_near(layer(u), expected, 1e-4)
        assert_near(layer(u[:1]), expected[:1], 1e-4)
    assert reused == [False, True] * len(edits)


@torch.no_grad()
@nemo.backend("native")
@pytest.mark.parametrize("padding_mode", ["zeros", "circular"])
def test_inference_follows_the_size_of_the_images(padding_mode):
    layer = nemo.EquilibriumConv2d(2, 3, 3, solver=TIGHT, padding_mode=padding_mode)
    for sides in [(4, 6), (4, 6), (6, 4), (9, 9), (1, 2)]:
        u = torch.randn(3, 2, *sides)
        assert_near(layer(u), by_a_copy_in_the_loop(layer, u), 1e-4)


@torch.no_grad()
def test_an_output_of_inference_is_the_callers_own():
    layer, u = nemo.Equilibrium(3, 4), torch.randn(2, 3)
    expected = layer(u).clone()
    layer(u).fill_(9.0)
    assert torch.equal(layer(u), expected)
    solution = layer.solve(u)
    solution.x.fill_(9.0)
    assert solution.error_bound.max() < 1e-2


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_report_can_be_copied_before_it_is_read(dtype):
    layer, u = nemo.Equilibrium(3, 4, activation="tanh", dtype=dtype), torch.randn(5, 3, dtype=dtype)
    x = layer(u)
    residual = (x - (x @ layer.A.T + u @ layer.B.T + layer.b).tanh()).abs().amax(1).detach()
    for report in (pickle.loads(pickle.dumps(layer.last_forward)), dataclasses.replace(layer.last_forward)):
        assert report.converged.tolist() == [True] * 5 and report.error_bound is None
        assert torch.allclose(report.residual, residual, rtol=0, atol=8 * torch.finfo(dtype).eps)


def test_one_node_covers_the_constraint_and_the_solve():
    layer = nemo.Equilibrium(3, 4)
    ((solve, _),) = layer(torch.randn(2, 3)).grad_fn.next_functions
    assert any(getattr(node, "variable", None) is layer.raw_A for node, _ in solve.next_functions)


def test_a_subclass_that_binds_its_own_map_is_obeyed_in_training():
    class Halved(nemo.Equilibrium):
        def bind(self):
            return super().bind().converted(lambda A: A / 2)

    layer, u = Halved(3, 70, activation="tanh", solver=TIGHT), torch.randn(2, 3)
    x = nemo.solve(layer.A / 2, u @ layer.B.T + layer.b, "tanh", TIGHT).x
    found, expected = (torch.autograd.grad(y.square().sum(), layer.raw_A)[0] for y in (layer(u), x))
    assert_near(found, expected, 1e-4)
