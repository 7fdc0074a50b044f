import collections
import copy

import pytest
import torch
from reference import SOLVERS, assert_near, gradients, randn
from torch import nn

import torch_nemo as nemo


class Cell(nn.Module):
    """A state of an image and a vector, each fed by the other."""

    def __init__(self):
        super().__init__()
        self.conv, self.linear = nn.Conv2d(2, 2, 3, padding=1), nn.Linear(18, 2)

    def forward(self, z, u):
        image, vector = z
        return (self.conv(image) + vector[..., None, None] + u).tanh_(), self.linear(
            image.flatten(1)
        ).sin() / 2


def unrolled(cell, u, z):
    for _ in range(200):
        z = cell(z, u)
    return z


def joined(state):
    return torch.cat([part.flatten(1) for part in state], 1)


@pytest.fixture
def problem():
    return Cell().double(), randn(3, 2, 3, 3).requires_grad_(), (0 * randn(3, 2, 3, 3), 0 * randn(3, 2))


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_tuple_state_matches_the_unrolled_cell(problem, solver):
    cell, u, z0 = problem
    deq, inputs = nemo.DeepEquilibrium(cell, solver), [u, *cell.parameters()]
    solution, expected = deq.solve(u, z0), joined(unrolled(cell, u, z0))
    assert [part.shape for part in solution.x] == [part.shape for part in z0]
    z = joined(solution.x)
    assert_near([z, *gradients(z, inputs)], [expected, *gradients(expected, inputs)], 1e-7)
    assert solution.converged.shape == (3,) and solution.error_bound.isinf().all()
    assert deq.last_backward.converged.all()


def test_a_penalty_on_the_input_gradient(problem):
    cell, u, z0 = problem

    def penalised(state):
        (slope,) = gradients(joined(state), u, create_graph=True)
        return torch.autograd.grad(slope.square().sum(), [u, *cell.parameters()])

    assert_near(penalised(nemo.DeepEquilibrium(cell)(u, z0)), penalised(unrolled(cell, u, z0)), 1e-7)


@pytest.mark.parametrize("shape", [(), (4,), (0, 4), (2, 3, 4)])
def test_a_tensor_state_of_any_shape(shape):
    u = randn(shape).requires_grad_()
    z = nemo.DeepEquilibrium(lambda z, u: u - z)(u, torch.zeros_like(u))  # undamped, this would cycle
    z.sum().backward()
    assert torch.allclose(z, u / 2) and torch.allclose(u.grad, torch.full_like(u, 0.5))


def test_modes_and_copies_agree(problem):
    cell, u, z0 = problem
    deq = nemo.DeepEquilibrium(cell)
    expected = joined(deq(u, z0))
    expected.sum().backward()
    with torch.inference_mode():
        assert torch.equal(joined(copy.deepcopy(deq).eval()(u, z0)), expected)
    assert not joined(deq.requires_grad_(False)(u.detach(), z0)).requires_grad


def test_a_named_tuple_state_under_autocast():
    Pair, linear, u = collections.namedtuple("Pair", "a b"), nn.Linear(4, 4), torch.randn(2, 4).bfloat16()
    deq = nemo.DeepEquilibrium(lambda z, u: Pair(linear(z.b + u).tanh(), z.a / 2))
    with torch.autocast("cpu"):
        z = deq(u, Pair(0 * u, 0 * u))
    assert_near(z, unrolled(deq.cell, u.float(), Pair(0 * z.a, 0 * z.b)), 1e-3)


def test_export_is_refused_clearly():
    with pytest.raises(RuntimeError, match="cannot be exported"):
        torch.export.export(
            nemo.DeepEquilibrium(torch.mul), (torch.rand(2, 3), torch.ones(2, 3)), strict=False
        )


def test_a_cell_that_ignores_its_state():
    u = randn(2, 3).requires_grad_()
    nemo.DeepEquilibrium(lambda z, u: 3 * u)(u, torch.zeros_like(u)).sum().backward()
    assert_near(u.grad, torch.full_like(u, 3), 1e-9)


@pytest.mark.parametrize("cell", [lambda z, u: z + u, lambda z, u: z * z + u])
def test_a_cell_with_no_equilibrium_is_loud(cell):
    with pytest.warns(nemo.ConvergenceWarning):
        nemo.DeepEquilibrium(cell, nemo.Anderson(max_iter=500))(torch.rand(2, 3) + 1, torch.zeros(2, 3))


def test_wrong_shapes_are_named():
    with pytest.raises(
        ValueError, match=r"cell must return the shapes of z0, \[\(2, 3\)\]; got \[\(3, 2\)\]"
    ):
        nemo.DeepEquilibrium(lambda z, u: z.T)(None, torch.zeros(2, 3))
    with pytest.raises(ValueError, match=r"the keys of z0, \['a'\]; got \['b'\]"):
        nemo.fixed_point(lambda z: {"b": z["a"]}, {"a": torch.zeros(2)})
