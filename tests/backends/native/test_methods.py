"""The paper's three methods take the same steps in the kernel as in the PyTorch loop and on paper."""

import pytest
import torch
from reference import ACTIVATIONS, assert_near, gradients, layer_output, randn
from torch import nn

import torch_nemo as nemo
from torch_nemo.backends.native import library

pytestmark = pytest.mark.skipif(library.kernel is None, reason="the kernel was not built")
METHODS = [nemo.ForwardStep, nemo.ForwardBackward, nemo.PeacemanRachford]
every_method = pytest.mark.parametrize("method", METHODS)
both_dtypes = pytest.mark.parametrize("dtype", [torch.float32, torch.float64])


@pytest.fixture(params=library.INSTRUCTION_SETS[: library.machine.instruction_set + 1], autouse=True)
def instruction_set(request, monkeypatch):
    monkeypatch.setattr(library.machine, "instruction_set", library.INSTRUCTION_SETS.index(request.param))


def exactly(steps, method, step="per_unit"):
    return method(step, tol=0, max_iter=steps, on_failure="ignore")


def assert_same_steps(layer, u, x0=None):
    results = []
    for backend in ("native", "torch"):
        with nemo.backend(backend):
            solution = layer.solve(u.requires_grad_(), x0)
        results.append([solution.x, *gradients(solution.x, u)])
        assert solution.backend == solution.backward.backend == backend
        assert solution.iterations == solution.backward.iterations == layer.solver.max_iter
    assert_near(*results, 300 * torch.finfo(u.dtype).eps)


@every_method
@both_dtypes
@pytest.mark.parametrize("step", ["per_unit", "uniform", 0.3])
@pytest.mark.parametrize("steps", [1, 2, 5])
@pytest.mark.parametrize("warm", [False, True])
@pytest.mark.parametrize(("n", "batch"), [(1, 1), (7, 2), (41, 1), (33, 35)])
@pytest.mark.parametrize("phi", [*ACTIVATIONS, nn.ELU(0.3), nn.Softplus(3), nn.LeakyReLU(0.4)], ids=str)
def test_dense_layers(method, dtype, step, steps, warm, n, batch, phi):
    layer = nemo.Equilibrium(3, n, 0.9, phi, exactly(steps, method, step), eta="learn", dtype=dtype)
    layer.raw_A.data.normal_(std=n**-0.5)
    layer.log_eta.data.normal_(std=0.3)
    assert_same_steps(layer, 3 * torch.randn(batch, 3, dtype=dtype), torch.randn(batch, n) if warm else None)


@pytest.mark.parametrize("method", METHODS[:2])
@both_dtypes
@pytest.mark.parametrize("step", ["per_unit", "uniform", 0.3])
@pytest.mark.parametrize("padding_mode", ["zeros", "circular"])
@pytest.mark.parametrize(("space", "batch"), [((5,), 1), ((2, 3), 34), ((3, 1, 2), 2)])
@pytest.mark.parametrize("phi", ["relu", "tanh"])
def test_convolutions(method, dtype, step, padding_mode, space, batch, phi):
    kind, solver = getattr(nemo, f"EquilibriumConv{len(space)}d"), exactly(3, method, step)
    layer = kind(2, 5, padding_mode=padding_mode, activation=phi, solver=solver, dtype=dtype)
    assert_same_steps(layer, torch.randn(batch, 2, *space, dtype=dtype))


@nemo.backend("native")
def test_the_steps_are_the_papers():
    A, c, alpha = nemo.project(randn(9, 9) / 3, 0.9), randn(4, 9), 0.4
    inverse = torch.linalg.inv(torch.eye(9) + alpha * (torch.eye(9) - A))
    forward = backward = z = torch.zeros_like(c)
    for steps in range(1, 5):
        forward = (1 - alpha) * forward + alpha * (forward @ A.T + c).relu()
        backward = ((1 - alpha) * backward + alpha * (backward @ A.T + c)).relu()
        half = 2 * (z + alpha * c) @ inverse.T - z
        z = 2 * half.relu() - half
        for method, expected in zip(METHODS, (forward, backward, half.relu()), strict=True):
            assert_near(nemo.solve(A, c, solver=exactly(steps, method, alpha)).x, expected, 1e-13)


@nemo.backend("native")
@both_dtypes
@pytest.mark.parametrize("phi", ["tanh", "sigmoid", "softplus", "elu", nn.ELU(0.2)], ids=str)
@pytest.mark.parametrize("d", [-300.0, -1.0, 0.0, 0.5, 0.99])
def test_one_forward_backward_step_solves_a_lone_unit(dtype, phi, d):
    sizes = torch.logspace(-6, 3, 40, dtype=dtype)
    c = torch.cat([sizes, -sizes])[:, None]
    x = nemo.solve(c.new_full((1, 1), d), c, phi, exactly(1, nemo.ForwardBackward)).x.double()
    v = d * x + c
    rounding = 20 * torch.finfo(dtype).eps * (x.abs() + abs(d) * x.abs() + c.abs())
    assert ((x - nemo.activations.resolve(phi)(v)).abs() <= rounding).all()


@every_method
@pytest.mark.parametrize("phi", ["relu", "tanh"])
def test_a_wide_layer_converges_to_the_reference(method, phi):
    layer, u = nemo.Equilibrium(20, 300, activation=phi, solver=method(tol=1e-6)), torch.randn(3, 20)
    layer.raw_A.data.normal_(std=0.2)
    with nemo.backend("native"):
        x = layer(u)
    inputs, expected = list(layer.parameters()), layer_output(layer, u)
    assert_near([x, *gradients(x, inputs)], [expected, *gradients(expected, inputs)], 1e-4)


@nemo.backend("native")
@every_method
def test_a_step_with_no_guarantee_warns_and_its_divergence_is_flagged(method):
    A, c = torch.tensor([[-5.0, 1], [0.5, -9]]), torch.ones(3, 2)
    with pytest.warns(nemo.ConvergenceWarning) as caught:
        solution = nemo.solve(A, c, "identity", method(1.0))
    assert "step=1.0 is outside the proved range" in str(caught[0].message)
    assert method is nemo.PeacemanRachford or not (solution.converged.any() or solution.iterations > 200)


@torch.no_grad()
@nemo.backend("native")
def test_inference_follows_a_change_of_method_or_step():
    layer, u = nemo.Equilibrium(3, 40, activation="tanh").double(), randn(5, 3)
    for solver in [nemo.Auto(), *(method(step) for method in METHODS[::-1] for step in ("per_unit", 0.5))]:
        layer.solver = solver
        for _ in range(2):
            assert_near(layer(u), layer_output(layer, u), 1e-8)
