"""What the user asks for is what happens."""

import math

import pytest
import torch
from reference import assert_near, equilibrium, gradients, layer_output, randn
from torch import nn
from torch.nn.utils import prune

import torch_nemo as nemo
from torch_nemo.operators import Affine


def define(slope):
    class Scaled(nemo.Activation):
        def __call__(self, v):
            return slope * v.tanh()

    return Scaled


def test_a_class_that_is_defined_again_exports_its_own_formula():
    u, layers, programs = randn(2, 3), [], []
    for slope in (0.9, 0.3):
        layers.append(nemo.Equilibrium(3, 4, activation=define(slope)(), dtype=torch.float64))
        programs.append(torch.export.export(layers[-1], (u,)).module())
    for layer, program in zip(layers, programs, strict=True):
        assert_near(program(u), layer_output(layer, u), 1e-8)


class Tunable(nemo.Activation):
    def __init__(self):
        self.slope = 0.9

    def __call__(self, v):
        return self.slope * v.tanh()


def test_an_attribute_that_changes_after_compiling_is_used():
    torch.compiler.reset()
    layer, u = nemo.Equilibrium(3, 4, activation=Tunable()).double(), randn(2, 3).requires_grad_()
    compiled = torch.compile(layer, fullgraph=True, backend="aot_eager")
    for layer.activation.slope in (0.9, 0.3, 0.5):
        x, expected = compiled(u), layer_output(layer, u)
        assert_near([x, *gradients(x, u)], [expected, *gradients(expected, u)], 1e-7)


@pytest.mark.parametrize("p", [1, 2, math.inf])
@pytest.mark.parametrize("place", [(0, 0), (0, 1), (1, 0)])
def test_the_log_norm_of_nan_is_nan(p, place):
    A = torch.eye(2)
    A[place] = math.nan
    assert nemo.log_norm(A, p).isnan()


@pytest.mark.parametrize("shape", [(), (3,), (4, 1), (4, 3), (1, 1)])
def test_a_resolvent_takes_steps_of_any_shape_that_broadcasts(shape):
    F, x, alpha = Affine(torch.eye(3).double() + randn(3, 3) / 8, randn(3)), randn(4, 3), randn(shape).exp()
    y = F.resolvent(x, alpha)
    assert_near(y + alpha * F(y), x, 1e-12)


@pytest.mark.parametrize("inner", ["anderson", "auto"])
def test_averaging_keeps_the_acceleration(inner):
    A, c = nemo.project(randn(30, 30).abs() / 5, 0.99), randn(4, 30).abs()
    solution = nemo.solve(A, c, solver=nemo.KrasnoselskiiMann(inner))
    assert solution.iterations < 300
    assert_near(solution.x, equilibrium(A, c), 1e-7)


@pytest.mark.parametrize("wrapper", [nemo.Anderson, nemo.KrasnoselskiiMann])
def test_a_wrapper_keeps_an_option_that_equals_the_default(wrapper):
    inner = nemo.ForwardStep(on_failure="ignore", max_iter=3)
    given, left = wrapper(inner, on_failure="warn", max_iter=5000), wrapper(inner)
    assert (given.on_failure, given.max_iter, left.on_failure, left.max_iter) == ("warn", 5000, "ignore", 3)


@pytest.mark.parametrize("constraint", ["projection", "diagonal"])
@pytest.mark.parametrize("eta", [None, "learn", torch.tensor([1.0, 2, 5])])
@pytest.mark.parametrize("kind", [nemo.Equilibrium, nemo.EquilibriumConv2d])
def test_assigning_A_sets_it(kind, eta, constraint):
    layer = kind(2, 3, eta=eta, constraint=constraint)
    if layer.log_eta is not None:
        layer.log_eta.data.normal_()
    layer.raw_A.data.normal_()
    A, raw = layer.A.detach(), layer.raw_A
    layer.A = nn.Parameter(torch.zeros_like(A))
    assert not layer.A.any()
    layer.A = A
    for bad in (A + 5, A * math.nan):
        with pytest.raises(ValueError, match=r"μ\(A\) ≤ gamma = 0.95"):
            layer.A = bad
    with pytest.raises(ValueError, match="A must have shape"):
        layer.A = A[0]
    assert_near(layer.A, A, 1e-6)
    assert layer.raw_A is raw


def test_solve_runs_the_hooks_that_prepare_the_weights():
    layer, u = nemo.Equilibrium(3, 4), torch.randn(2, 3)
    prune.l1_unstructured(layer, "B", 0.5)
    layer.B_orig.data.neg_()
    assert torch.equal(layer.solve(u).x, layer(u))


def test_a_layer_whose_map_is_not_well_posed_is_refused():
    from examples.custom_layer import LowRank, LowRankEquilibrium

    class Careless(LowRankEquilibrium):
        def bind(self):
            return LowRank(10 * self.U, self.V)

    with pytest.raises(ValueError, match="LowRank is not well posed"):
        Careless(3, 4)(torch.randn(2, 3))


def test_a_subclass_that_overrides_A_is_solved_with_it():
    class Masked(nemo.Equilibrium):
        @property
        def A(self):
            return super().A.tril()

    layer, u = Masked(3, 4, activation="tanh").double(), randn(2, 3)
    assert_near(layer(u), layer_output(layer, u), 1e-8)
