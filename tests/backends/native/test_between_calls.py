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


def test_a_subclass_that_binds_its_own_map_is_obeyed_in_training():
    class Halved(nemo.Equilibrium):
        def bind(self):
            return super().bind().converted(lambda A: A / 2)

    layer, u = Halved(3, 70, activation="tanh", solver=TIGHT), torch.randn(2, 3)
    x = nemo.solve(layer.A / 2, u @ layer.B.T + layer.b, "tanh", TIGHT).x
    found, expected = (torch.autograd.grad(y.square().sum(), layer.raw_A)[0] for y in (layer(u), x))
    assert_near(found, expected, 1e-4)


def test_a_wide_layer_works_out_the_gradient_of_A_only_where_it_is_in_use():
    layer, seen = nemo.Equilibrium(5, 200, activation="tanh"), []
    layer.raw_A.data.normal_()
    A = layer.bind()
    A.weight.register_hook(lambda gradient: seen.append(gradient.clone()))
    layer.bind = lambda: A
    layer(torch.randn(4, 5)).sum().backward()
    in_use = (A.weight != 0) | torch.eye(200, dtype=torch.bool)
    assert torch.equal(seen[0] != 0, in_use) and in_use.sum() < 200 * 20


@pytest.mark.parametrize("eta", [None, "learn"])
@pytest.mark.parametrize(("width", "free_rows"), [(20, 20), (130, 0), (130, 3), (150, 150)])
def test_the_zeros_of_a_feasible_row_get_their_gradient(width, free_rows, eta):
    layer = nemo.Equilibrium(5, width, activation="tanh", solver=TIGHT, eta=eta)
    layer.raw_A.data[:free_rows] = 0
    twin, u = copy.deepcopy(layer), torch.randn(37, 5)
    layer(u).square().mean().backward()
    with nemo.backend("torch"):
        twin(u).square().mean().backward()
    assert layer.raw_A.grad[:free_rows].all()
    for found, expected in zip(layer.parameters(), twin.parameters(), strict=True):
        assert_near(found.grad, expected.grad, 1e-4)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("n", [31, 32, 33, 47, 100, 256, 257])
def test_one_or_two_samples_match_a_dense_solve(n, dtype):
    A = nemo.project(torch.randn(n, n, dtype=dtype), 0.9)
    for batch in (1, 2):
        c, g = torch.randn(2, batch, n, dtype=dtype)
        x = nemo.solve(A, c.requires_grad_(), "identity", TIGHT).x
        inverse = torch.linalg.inv(torch.eye(n) - A.double())
        assert_near(x.double(), c.double() @ inverse.T, 1e-4)
        assert_near(torch.autograd.grad(x, c, g)[0].double(), g.double() @ inverse, 1e-4)


def test_a_setting_that_changes_between_calls_is_obeyed():
    layer, u = nemo.Equilibrium(3, 40, activation="tanh"), torch.randn(2, 3)
    layer(u)
    shallow = copy.copy(layer)
    layer.solver = nemo.Auto(tol=0, max_iter=7, on_failure="ignore")
    layer.backward_solver = "anderson"
    layer(u).sum().backward()
    assert (layer.last_forward.iterations, layer.last_backward.backend) == (7, "torch")
    shallow(u).sum().backward()
    assert shallow.last_forward.converged.all() and shallow.last_backward.backend == "native"
    assert b"Plan" not in pickle.dumps(layer)
